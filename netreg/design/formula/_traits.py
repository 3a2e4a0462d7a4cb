"""What is known of the covariates besides their values: for collinearity, and for plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netreg._types import Floats, Ints

_FIRST_ROWS = 1000


def is_single_precision(values: Floats) -> bool:
    """Whether these were rounded to 32-bit floats, whatever type they have now.

    Small whole numbers, halves and quarters are exact in 32 bits, and so were not rounded.
    """
    with np.errstate(all="ignore"):
        for part in (values[:_FIRST_ROWS], values):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return False
        exact = (np.abs(values) < 2.0**24) & (values == np.round(values))
        short = (values.astype(np.float32).view(np.uint32) & 0xFFF) == 0
        return not (exact | short | ~np.isfinite(values)).all()


def rounding_errors(values: Floats, stream: int) -> Floats:
    """Errors as large as that rounding can make, with signs that depend on the value alone."""
    with np.errstate(all="ignore"):
        bits = values.astype(np.float32).view(np.uint32) * np.uint32(2654435761)
    mixed = (bits ^ (bits >> np.uint32(15))) * np.uint32(
        2 * (40503 * stream % 2**30) + 2246822507 % 2**31
    )
    return np.where(mixed >> np.uint32(31), 2.0**-24, -(2.0**-24)) * np.nan_to_num(
        values, posinf=0, neginf=0
    )


@dataclass(frozen=True)
class EventSeries:
    """The coefficients of an ``i()`` term, along the levels of its first factor.

    Attributes
    ----------
    factor, rest
        The name of that factor, and of whatever it multiplies.
    levels, places
        Its levels in their order, as text; and their values if they are numbers.
    columns
        The name of each level's covariate, or None for a reference.
    """

    factor: str
    rest: str
    levels: list[str]
    places: list[float] | None
    columns: list[str | None]


@dataclass(frozen=True)
class ColumnTraits:
    """By covariate.

    Attributes
    ----------
    term
        A number that the dummies of one term share, and −1 for any other column.
    at_base
        How many of a column's factors are at their stated or first level.
    rounding
        The mean cross product of the errors that rounded inputs cause. None if there are none.
    events
        One for each series of coefficients that ``i()`` gives.
    """

    names: tuple[str, ...]
    term: Ints
    at_base: Ints
    rounding: Floats | None = None
    events: tuple[EventSeries, ...] = ()

    @classmethod
    def of_numbers(cls, names: Sequence[str], values: Floats) -> "ColumnTraits":
        """For columns that were rounded each by itself, if at all."""
        k = len(names)
        squares = [np.mean(x**2) * 2.0**-48 if is_single_precision(x) else 0.0 for x in values.T]
        rounding = np.diag(squares) if any(squares) else None
        return cls(tuple(names), np.full(k, -1), np.zeros(k, int), rounding)

    def after(self, names: Sequence[str]) -> "ColumnTraits":
        """With some exact columns in front."""
        k = len(names)
        rounding = None if self.rounding is None else np.pad(self.rounding, (k, 0))
        term = np.pad(self.term, (k, 0), constant_values=-1)
        at_base = np.pad(self.at_base, (k, 0))
        return ColumnTraits((*names, *self.names), term, at_base, rounding, self.events)

    def of(self, names: Sequence[str]) -> "ColumnTraits | None":
        """Those of some of the columns. None if any is not ours."""
        position = {name: j for j, name in enumerate(self.names)}
        if not all(name in position for name in names):
            return None
        return self.at(np.array([position[name] for name in names], int))

    def at(self, at: Ints) -> "ColumnTraits":
        """Those of the columns at these positions."""
        names = [self.names[j] for j in at]
        rounding = None if self.rounding is None else self.rounding[np.ix_(at, at)]
        return ColumnTraits(tuple(names), self.term[at], self.at_base[at], rounding, self.events)
