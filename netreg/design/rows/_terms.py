"""One set of effects, coded for the rows of a sample."""

from collections.abc import Mapping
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


def listed_ids(levels: pd.Index, name: str, ids: Any) -> list[Any]:
    """The ids that an argument stands for: one id, several, or True or False for each level."""
    is_one = not pd.api.types.is_list_like(ids) or (
        isinstance(ids, tuple) and (isinstance(levels, pd.MultiIndex) or ids in levels)
    )
    if isinstance(ids, Mapping) and all(isinstance(v, bool | np.bool_) for v in ids.values()):
        ids = pd.Series(ids).rename_axis(levels.names)
    wanted = [ids] if is_one else list(ids.to_pylist() if hasattr(ids, "to_pylist") else ids)
    is_mask = any(isinstance(value, bool | np.bool_) for value in wanted)
    if not is_mask or levels.inferred_type == "boolean":
        return wanted
    chosen = np.array([isinstance(value, bool | np.bool_) and bool(value) for value in wanted])
    if isinstance(ids, pd.Series):
        own = ids.index
        if own.is_unique and (own.names == levels.names or own.isin(levels).all()):
            return list(own[chosen])
    elif len(wanted) == len(levels) and not is_one:
        return list(levels[chosen])
    raise InputError(
        f"True and False must say which levels of {name!r} are meant, as a Series on their ids "
        f"does, such as df.groupby({name!r}).size() > 50. Got {count(len(wanted), 'value')} for "
        f"{count(len(levels), 'level')}. For the levels of some rows, pass their ids."
    )


def positions_of(levels: pd.Index, name: str, ids: Any) -> Ints:
    """Where the user's `listed_ids` lie among `levels`. None means all."""
    if ids is None:
        return np.arange(len(levels))
    if not (wanted := listed_ids(levels, name, ids)):
        raise InputError(f"The list of levels of {name!r} is empty.")
    positions = levels.get_indexer(wanted)
    if (absent := positions < 0).any():
        raise InputError(
            f"{count(int(absent.sum()), 'id')} not among the levels of {name!r} in the sample, "
            f"such as {wanted[int(np.argmax(absent))]!r}. Its levels look like "
            f"{levels[:3].tolist()}."
        )
    return positions
