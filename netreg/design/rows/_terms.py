"""One set of effects, coded for the rows of a sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, count
from netreg._types import Bools, Floats, Ints
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, compact, group_sum


@dataclass(frozen=True, eq=False)
class Term:
    """Row i loads ``slope[i]`` (or one) on level ``codes[i]``, and −1 on ``origin[i]`` in an edge.

    `group` names the grouping, which an intercept and its slopes share.
    """

    name: str
    group: str
    codes: Ints
    levels: pd.Index
    slope: Floats | None = None
    origin: Ints | None = None

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def is_intercept(self) -> bool:
        return self.slope is None and self.origin is None

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """The origins and the destinations of an edge term."""
        assert self.origin is not None
        return self.origin, self.codes

    def positions(self, ids: Any) -> Ints:
        return positions_of(self.levels, self.name, ids)

    def take(self, rows: Bools) -> "Term":
        """These rows, and only the levels that they use."""
        if self.origin is None:
            codes, used = compact(self.codes[rows], self.size)
            slope = None if self.slope is None else self.slope[rows]
            return replace(self, codes=codes, levels=self.levels[used], slope=slope)
        both, used = compact(np.concatenate([self.codes[rows], self.origin[rows]]), self.size)
        codes, origin = np.split(both, 2)
        return replace(self, codes=codes, levels=self.levels[used], origin=origin)

    def totals(self, weights: Floats | None) -> Floats:
        """The weight of the rows at each level: for an edge, the degree."""
        total = group_sum(self.codes, weights, self.size)
        return total if self.origin is None else total + group_sum(self.origin, weights, self.size)

    def rows(self) -> SparseRows:
        if self.origin is not None:
            columns = as_codes(np.column_stack([self.codes, self.origin]))
            return SparseRows(columns, np.array([[1.0, -1.0]]), self.size)
        values = np.ones((1, 1)) if self.slope is None else self.slope[:, None]
        return SparseRows(self.codes[:, None], values, self.size)

    def incidence(self) -> sparse.csr_array:
        return self.rows().tocsr()


def positions_of(levels: pd.Index, name: str, ids: Any) -> Ints:
    """Where the user's ids, or single id, lie among `levels`. None means all."""
    if ids is None:
        return np.arange(len(levels))
    single = not pd.api.types.is_list_like(ids) or (
        isinstance(ids, tuple) and isinstance(levels, pd.MultiIndex)
    )
    wanted = [ids] if single else list(ids)
    if not wanted:
        raise InputError(f"The list of levels of {name!r} is empty.")
    positions = levels.get_indexer(wanted)
    if (absent := positions < 0).any():
        raise InputError(
            f"{count(int(absent.sum()), 'id')} not among the levels of {name!r} in the sample, "
            f"such as {wanted[int(np.argmax(absent))]!r}. Its levels look like "
            f"{levels[:3].tolist()}."
        )
    return positions
