"""What the figures of a model rest on, wherever its rows are."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from netreg._types import Floats
from netreg.base._rows import Rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.design.rows._support import PackedSample, RowSets, control_sets
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.results._backing import FindSets, RowBacking, SumBacking


def rare_outcomes(data: CodedRows, values: Floats | None = None) -> Iterator[RowSets]:
    """If most rows have one value of the outcome, as under a dummy, every figure rests on the
    others. Any `values` take the place of the outcome."""
    values = data.endog if values is None else values
    if 0 < (is_rare := values != np.median(values)).mean() < 0.5:
        yield RowSets.of(ALL_FIGURES, data, is_rare)


def _sets_of_any_fit(data: CodedRows) -> Iterator[RowSets]:
    """They are found as one, since a saved fit keeps only the first kind of sets."""
    yield from control_sets(data)
    yield from rare_outcomes(data)


def backing_of(
    rows: Rows,
    sample: Sample,
    *more: FindSets,
    movers: Mapping[str, float | None] | None = None,
    sums: Callable[[], Mapping[str, Mapping[str, float]]] | None = None,
) -> Backing:
    """That of figures from one sample of a model's rows, and from any `more` sets within it.

    Where the rows are on a cluster, `sums` gives what is known of each set, as `summed` does.
    """
    if not rows.behind.is_held:
        table = pd.DataFrame.from_dict(dict(sums() if sums else {}), "index")
        return SumBacking(rows.behind.data, table)
    known = {name: n for name, n in (movers or {}).items() if n is not None}
    samples = [(ALL_FIGURES, PackedSample.of(sample))]
    return RowBacking(rows.behind.data, samples, (_sets_of_any_fit, *more), known)
