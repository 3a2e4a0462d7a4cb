"""How many workers and firms each coefficient rests on."""

import numpy as np
import pandas as pd

from netreg._types import Bools
from netreg.design.rows._coded_rows import CodedRows
from netreg.linalg.matrices._grouping import group_count


def levels_behind(data: CodedRows, names: list[str]) -> pd.DataFrame:
    """Those in the rows where a covariate is not at its commonest value. For one with two values,
    or a set of dummies, the rows of the base count too, and the smaller number stands."""

    def count(rows: Bools) -> list[int]:
        return [int(np.sum(group_count(t.codes[rows], t.size) > 0)) for t in data.sides]

    found, traits = {}, data.traits
    for name in (name for name in names if name in data.exog_names):
        j = data.exog_names.index(name)
        column = data.covariates.column(j)
        values, times = np.unique(column, return_counts=True)
        sets = [column != values[times.argmax()]] if len(values) > 1 else [column == column]
        if traits is not None and traits.term[j] >= 0:
            base = data.covariates.select(np.flatnonzero(traits.term == traits.term[j])).is_zero()
            sets += [base] if base.any() else []
        if len(values) == 2:
            sets.append(~sets[0])
        found[name] = np.min(list(map(count, sets)), axis=0)
    return pd.DataFrame.from_dict(found, "index", columns=[term.name for term in data.sides])
