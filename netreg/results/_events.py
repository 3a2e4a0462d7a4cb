"""The coefficients of an ``i()`` term, period by period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice
from netreg.design.formula._traits import EventSeries


def event_table(
    coefficients: pd.DataFrame, events: Sequence[EventSeries], name: str | None
) -> tuple[pd.DataFrame, EventSeries]:
    """The rows of one series, on its levels, with each one's `place` and whether it `is_reference`.

    A level that was dropped as collinear has no estimate. It is the reference only if the user
    stated none and it is the only one dropped, since the others are then measured against it.
    """
    known: dict[str, EventSeries] = {}
    for series in events:
        if coefficients.index.isin(series.columns).any():
            known.setdefault(series.factor, series)
            known.setdefault(f"{series.factor}:{series.rest}".rstrip(":"), series)
    if not known:
        raise InputError("The formula has no i() term, such as i(year, treated, ref=2010).")
    check_choice("name", name := next(iter(known)) if name is None else name, list(known))
    series = known[name]
    table = coefficients.reindex([column or "" for column in series.columns]).set_axis(
        series.levels
    )
    is_reference = np.array([column is None for column in series.columns])
    dropped = ~pd.Index(series.columns).isin(coefficients.index)
    if not is_reference.any() and dropped.sum() == 1:
        is_reference = dropped
    places = np.arange(len(table)) if series.places is None else series.places
    return table.assign(place=places, is_reference=is_reference), series
