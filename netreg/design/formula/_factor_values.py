"""The values of one factor of a formula, before any dummy is made."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._types import Bools, Floats, Ints
from netreg.design.table._ids import sort_order
from netreg.linalg.matrices._grouping import group_count


@dataclass(frozen=True)
class Categories:
    """`codes` are −1 where missing. `levels` are sorted, unless their order was `declared`."""

    name: str
    codes: Ints
    levels: pd.Index
    declared: bool = False

    @classmethod
    def of(cls, name: str, values: Any) -> "Categories":
        series = pd.Series(values, copy=False)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return cls(name, series.cat.codes.to_numpy(np.int32), series.cat.categories, True)
        codes, uniques = pd.factorize(series)
        levels = pd.Index(uniques)
        order = sort_order(levels)
        return cls(name, np.append(np.argsort(order), -1).astype(np.int32)[codes], levels[order])

    def used(self, rows: Bools) -> pd.Index:
        codes = self.codes[rows]
        return self.levels[group_count(codes[codes >= 0], len(self.levels)) > 0]

    def among(self, levels: pd.Index) -> "Categories":
        """On other levels, with −1 for any that those lack. True is 1, and 1 is 1.0."""
        position = {level: k for k, level in enumerate(levels)}
        found = np.array([*(position.get(level, -1) for level in self.levels), -1], np.int32)
        return replace(self, codes=found[self.codes], levels=levels)


@dataclass(frozen=True)
class FactorValue:
    """Numbers, categories, or for ``i()`` both.

    Attributes
    ----------
    numbers
        Its columns by their labels. A single one has the label None, or in ``i()`` its name.
    origin
        What the code returned, if that carries the engine's own instructions, such as contrasts.
    references
        For ``i()`` only, the levels of each of its categories that get no column.
    """

    missing: Bools
    numbers: Mapping[Hashable, Floats] = field(default_factory=dict)
    categories: tuple[Categories, ...] = ()
    origin: Any = None
    references: tuple[list[Any], ...] | None = None

    def take(self, rows: Bools) -> "FactorValue":
        if rows.all():
            return self
        return replace(
            self,
            missing=self.missing[rows],
            numbers={label: column[rows] for label, column in self.numbers.items()},
            categories=tuple(replace(c, codes=c.codes[rows]) for c in self.categories),
        )

    def spread(self, rows: Bools) -> "FactorValue":
        """The inverse of `take`: the values go to these rows, and the others are missing."""

        def filled(values: np.ndarray, blank: Any) -> Any:
            whole = np.full(len(rows), blank, values.dtype)
            whole[rows] = values
            return whole

        return replace(
            self,
            missing=filled(self.missing, True),
            numbers={label: filled(column, np.nan) for label, column in self.numbers.items()},
            categories=tuple(replace(c, codes=filled(c.codes, -1)) for c in self.categories),
        )

    @property
    def width(self) -> int:
        return max(len(self.numbers), 1) * int(np.prod([len(c.levels) for c in self.categories]))

    @property
    def has_default_reference(self) -> bool:
        """Whether this is ``i(g)`` alone, whose first level has no column where a constant or
        another term spans it."""
        return self.references == ([],) and not self.numbers

    def indicators(self) -> list["Indicator"]:
        """The columns of ``i()``: one for each combination of levels but the stated references."""
        assert self.references is not None
        choices = []
        for found, omitted in zip(self.categories, self.references):
            levels = list(found.levels)
            if unknown := [level for level in omitted if level not in levels]:
                raise InputError(
                    f"The reference {unknown[0]!r} is not a level of {found.name} in the rows that "
                    f"are fitted, which has {levels[:12]}."
                )
            choices.append([k for k, level in enumerate(levels) if level not in omitted])
        columns = []
        for chosen in product(*choices):
            pairs = list(zip(self.categories, chosen))
            labels = [f"{found.name}::{spelt_level(found.levels[k])}" for found, k in pairs]
            inside = np.all([found.codes == k for found, k in pairs], axis=0)
            at_base = sum(k == 0 and not omitted for k, omitted in zip(chosen, self.references))
            values = inside * next(iter(self.numbers.values()), 1.0)
            columns.append(
                Indicator([*labels, *map(str, self.numbers)], values, chosen[0], at_base)
            )
        return columns


@dataclass(frozen=True)
class Indicator:
    """One column of ``i()``, whose name is its `parts` joined by colons, as in fixest.

    `level` numbers that of the first factor. `at_base` counts its factors that are at their first
    level and have no stated reference.
    """

    parts: list[str]
    values: Floats
    level: int
    at_base: int


def spelt_level(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
