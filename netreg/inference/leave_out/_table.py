"""The rows of a table of variance components, as functions of variances and covariances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from netreg._quantities import CONTROLS, OUTCOME, RESIDUAL, Quantity
from netreg._types import Floats
from netreg.design.rows._terms import Term

FITTED = "all effects and controls"
COLUMNS = ("plugin", "homoskedastic", "leave_out")
# Effects with less than this share of the variance beside them are rounding errors.
ROUNDING = 1e-11


def _both_vary(first: Any, second: Any) -> Any:
    """Whether neither of two variances is mere rounding, as that of a single firm's effect is."""
    return np.minimum(first, second) > ROUNDING * np.maximum(first, second)


def correlation(covariance: float, first: float, second: float) -> float:
    """From a covariance and the two variances. It is NaN unless both are more than rounding."""
    return covariance / np.sqrt(first * second) if _both_vary(first, second) else np.nan


@dataclass(frozen=True)
class TableRow:
    """A row of a table, which has one figure for each group.

    Its value is ``offset + Σ moments[m] × m + Σ biases[m] × (the bias of m)``, over the variances
    and covariances m. A correlation divides that by the root of the two variances in `over`, which
    can be compared if they have the `same_units`. A row that is `between` the groups has a single
    figure.
    """

    quantity: Quantity
    moments: Mapping[Any, float] = field(default_factory=dict)
    offset: Floats | float = 0.0
    biases: Mapping[Any, float] = field(default_factory=dict)
    over: tuple[Hashable, Hashable] | None = None
    has_error: bool = True
    between: bool = False
    same_units: bool = True

    def _scale(self, estimates: Mapping[Any, Any], plugin: Mapping[Any, Any]) -> Floats | float:
        if self.over is None:
            return 1.0
        vary = not self.same_units or _both_vary(*(plugin[m] for m in self.over))
        first, second = (
            np.where(vary & (estimates[m] > 0), estimates[m], np.nan) for m in self.over
        )
        return 1 / np.sqrt(first) / np.sqrt(second)

    def value(self, estimates: Mapping[Any, Any], plugin: Mapping[Any, Any]) -> Floats:
        total = self.offset + sum(times * estimates[m] for m, times in self.moments.items())
        total = total + sum(times * (plugin[m] - estimates[m]) for m, times in self.biases.items())
        return np.asarray(total * self._scale(estimates, plugin))

    def slopes(self, estimates: Mapping[Any, Any], plugin: Mapping[Any, Any]) -> dict[Any, Floats]:
        """The derivative of the value in each of the estimates, for the delta method."""
        scale, value = self._scale(estimates, plugin), self.value(estimates, plugin)
        ones = np.ones(value.shape)
        slopes = {m: times * scale * ones for m, times in self.moments.items()}
        for m, times in self.biases.items():
            slopes[m] = slopes.get(m, 0.0) - times * ones
        for m in self.over or ():
            slopes[m] = slopes.get(m, 0.0) - value / (2 * estimates[m] + 1e-300)
        return slopes


@dataclass(frozen=True)
class VariancePart:
    """A variance or a covariance. With `by_level`, each level counts once."""

    first: str
    second: str
    by_level: bool = False

    @property
    def quantity(self) -> Quantity:
        is_variance = self.first == self.second
        return Quantity.var(self.first) if is_variance else Quantity.cov(self.first, self.second)

    @property
    def label(self) -> str:
        return self.quantity.label

    @property
    def times(self) -> float:
        """How often it enters the variance of the outcome."""
        return 1.0 if self.first == self.second else 2.0


@dataclass(frozen=True)
class VarianceParts:
    """The parts of a decomposition. `additive` says whether they and the residual sum to var(y)."""

    names: tuple[str, ...]
    by_level: bool
    has_controls: bool
    additive: bool

    @classmethod
    def of(cls, terms: Sequence[Term], by_level: bool, has_controls: bool) -> "VarianceParts":
        additive = not by_level and all(term.is_intercept for term in terms)
        return cls(tuple(term.name for term in terms), by_level, has_controls, additive)

    @property
    def pairs(self) -> list[VariancePart]:
        return [VariancePart(a, b) for a, b in combinations(self.names, 2)]

    @property
    def of_effects(self) -> list[VariancePart]:
        return [VariancePart(name, name, self.by_level) for name in self.names] + self.pairs

    @property
    def of_controls(self) -> list[VariancePart]:
        names = (CONTROLS, *self.names) if self.has_controls else ()
        return [VariancePart(name, CONTROLS) for name in names]

    @property
    def shown(self) -> list[VariancePart]:
        return self.of_effects + self.of_controls

    @property
    def needed(self) -> list[VariancePart]:
        """The parts shown, and those that the correlations and the residual need."""
        hidden = [VariancePart(name, name) for name in self.names if self.by_level and self.pairs]
        return self.shown + hidden + ([] if self.additive else [VariancePart(FITTED, FITTED)])

    def rows(self, controls_have_errors: bool = True) -> list[TableRow]:
        """The rows of the effects, of their correlations, and of the controls."""
        rows = [TableRow(part.quantity, {part: 1.0}) for part in self.of_effects]
        for pair in self.pairs:
            a, b = pair.first, pair.second
            over = VariancePart(a, a), VariancePart(b, b)
            rows.append(TableRow(Quantity.corr(a, b), {pair: 1.0}, over=over))
        return rows + [
            TableRow(part.quantity, {part: 1.0}, has_error=controls_have_errors)
            for part in self.of_controls
        ]

    def closing_rows(self, resid: float, total: float) -> list[TableRow]:
        """The residual's variance, which gains what the corrections take, and the outcome's."""
        times = {part: part.times for part in self.shown}
        gains = times if self.additive else {VariancePart(FITTED, FITTED): 1.0}
        rows = [TableRow(Quantity.var(RESIDUAL), {}, resid, gains, has_error=False)]
        if not self.additive:
            less = [{part: -t for part, t in own.items()} for own in (times, gains)]
            remainder = Quantity.other("remainder")
            rows.append(TableRow(remainder, less[0], total - resid, less[1], has_error=False))
        return [*rows, TableRow(Quantity.var(OUTCOME), {}, total, has_error=False)]

    def column(
        self,
        plugin: dict[VariancePart, float],
        bias: dict[VariancePart, float],
        resid: float,
        total: float,
    ) -> dict[Quantity, float]:
        """One column of the table. A part without a `bias` keeps its plug-in value."""
        estimates = {part: value - bias.get(part, 0.0) for part, value in plugin.items()}
        rows = self.rows() + self.closing_rows(resid, total)
        return {row.quantity: float(row.value(estimates, plugin)) for row in rows}


@dataclass(frozen=True)
class EstimateTable:
    """Rows × columns of estimates, and the simulation error of the last column."""

    rows: list[Quantity]
    columns: Sequence[str]
    values: Floats
    mc_error: Floats
    draws: int

    @classmethod
    def of_batches(
        cls, batches: Sequence[Sequence[dict[Quantity, float]]], columns: Sequence[str], draws: int
    ) -> "EstimateTable":
        """The first item is the estimate. Any others are `deviations` from it."""
        values, *others = (np.array([list(c.values()) for c in batch]).T for batch in batches)
        last = values[:, -1]
        error = np.sqrt(sum(((other[:, -1] - last) ** 2 for other in others), 0 * last))
        return cls(list(batches[0][0]), columns, values, without_rounding(error, last), draws)


def without_rounding(error: Floats, value: Floats) -> Floats:
    """A simulation error is zero in a row that no draw touches."""
    return np.where(error < 1e-13 * np.abs(value), 0.0, error)


def deviations(batches: Floats) -> list[Floats]:
    """The mean, then points around it whose squared deviations sum to the mean's variance.

    They lie close, so that a smooth function of them gets its error by the delta method.
    """
    n, centre = len(batches), batches.mean(axis=0)
    return [centre] + ([] if n == 1 else list(centre + (batches - centre) / np.sqrt(n * (n - 1))))
