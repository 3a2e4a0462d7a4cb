"""What the figures of a model rest on, wherever its rows are."""

from collections.abc import Callable, Mapping

import pandas as pd

from netreg.base._rows import Rows
from netreg.design.rows._sample import Sample
from netreg.design.rows._support import PackedSample, control_sets
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.results._backing import FindSets, RowBacking, SumBacking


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
    return RowBacking(rows.behind.data, samples, (control_sets, *more), known)
