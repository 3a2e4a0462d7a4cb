"""Read the instruments that rank workers and firms within a cycle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, count, suggestion
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.table._values import first_label, to_floats
from netreg.linalg.matrices._grouping import group_mean

_ROLES = ("worker", "firm")
_CHECKED_ROWS = 100_000


def sides_named(instruments: Mapping[str, Any] | None, names: list[str]) -> dict[int, Any]:
    """Keys are the terms' own names, or else their roles."""
    if not isinstance(instruments, Mapping | None):
        raise InputError(
            f"instruments must map terms to columns, as in {{{names[0]!r}: 'schooling'}}."
        )
    known = dict(zip(_ROLES, range(2))) | dict(zip(names, range(2)))
    for key in instruments or {}:
        if key not in known:
            raise InputError(
                f"instruments has the key {key!r}; the terms are {names}.{suggestion(key, names)}"
            )
    return {known[key]: value for key, value in (instruments or {}).items()}


def outcome_refused(name: str) -> InputError:
    return InputError(
        f"The instrument {name} is the outcome, or is made from it. Labels would then depend on "
        "the cycles' own errors, which biases β however large the sample (Crippa, 2025, Appendix "
        "E). Use another characteristic, or no instrument."
    )


def is_monotone(values: Floats, data: CodedRows, term: Term) -> bool:
    """Whether the values rise or fall with the outcome, within nodes too."""
    rows = np.flatnonzero(~np.isnan(values[:_CHECKED_ROWS]))
    steps = np.diff(values[rows][np.lexsort((values[rows], data.endog[rows]))])
    varies = len(np.unique(values[rows])) > len(np.unique(term.codes[rows]))
    return bool(varies and ((steps >= 0).all() or (steps <= 0).all()))


def is_node_mean(values: Floats, data: CodedRows, term: Term) -> bool:
    means = group_mean(term.codes, data.endog, None, term.size)[term.codes]
    return np.allclose(values, means, rtol=1e-12, atol=0) and not np.allclose(data.endog, means)


def _name(term: Term, instrument: Any) -> str:
    return repr(instrument) if isinstance(instrument, str) else f"of {term.name!r}"


def instrument_values(data: CodedRows, term: Term, instrument: Any) -> Floats:
    """One value for each row, NaN where it is missing."""
    if isinstance(instrument, str) and instrument == data.endog_name:
        raise outcome_refused(_name(term, instrument))
    series = data.column(instrument, f"instrument of {term.name}")
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        series = series.cat.codes.where(series.notna())
    values = to_floats(series, "The instrument")
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"The instrument {_name(term, instrument)} is infinite in "
            f"{count(int(infinite.sum()), 'row')}, such as row "
            f"{first_label(infinite, data.index)}. Set them to NaN."
        )
    return values


def read_instrument(data: CodedRows, term: Term, instrument: Any) -> Floats:
    """`instrument_values`, unless they are the outcome in disguise."""
    values = instrument_values(data, term, instrument)
    if is_node_mean(values, data, term) or is_monotone(values, data, term):
        raise outcome_refused(_name(term, instrument))
    return values
