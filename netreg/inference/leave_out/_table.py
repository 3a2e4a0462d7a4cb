"""Estimates by row and column, with the errors that random draws add to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netreg._types import Floats


@dataclass(frozen=True)
class EstimateTable:
    """Rows × columns of estimates, and their standard deviations due to random draws."""

    rows: list[str]
    columns: Sequence[str]
    values: Floats
    errors: Floats
    draws: int

    @classmethod
    def of_batches(
        cls, batches: Sequence[Sequence[dict[str, float]]], columns: Sequence[str], draws: int
    ) -> "EstimateTable":
        """The first item is the estimate. Any others are `deviations` from it."""
        values, *others = (np.array([list(c.values()) for c in batch]).T for batch in batches)
        errors = np.sqrt(sum(((other - values) ** 2 for other in others), 0 * values))
        errors[errors < 1e-13 * np.abs(values)] = 0  # rounding, in a row that no draw touches
        return cls(list(batches[0][0]), columns, values, errors, draws)

    def last_column(self) -> tuple[dict[str, float], dict[str, float]]:
        """The soundest estimates by row, and their random errors."""
        return dict(zip(self.rows, self.values[:, -1])), dict(zip(self.rows, self.errors[:, -1]))


def deviations(batches: Floats) -> list[Floats]:
    """The mean, then points around it whose squared deviations sum to the mean's variance.

    They lie close, so that a smooth function of them gets its error by the delta method.
    """
    n, centre = len(batches), batches.mean(axis=0)
    return [centre] + ([] if n == 1 else list(centre + (batches - centre) / np.sqrt(n * (n - 1))))
