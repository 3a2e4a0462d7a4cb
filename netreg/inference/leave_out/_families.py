"""Families of quadratic forms, one for each of many groups, and the rows of a table of them.

The parameters θ are the design's effects, then its orthonormal covariates, and last a one, which
carries whatever is taken as known.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._design import LeaveOutDesign, set_up
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._parts import CONTROLS
from netreg.linalg.matrices._blocks import empty_block
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.matrices._products import Products


@dataclass(frozen=True, eq=False)
class Family:
    """The sum of `local` products, whose parameters meet on the pattern, and of `remote` ones.

    Attributes
    ----------
    reads
        The names of the terms, or of the controls, that it depends on.
    hidden
        What rows that were merged add to each of the three estimators.
    hidden_stayers
        Forms × firms: the weight of the spread among each firm's merged stayers.
    """

    local: tuple[Products, ...]
    remote: tuple[Products, ...]
    reads: frozenset[str]
    hidden: Floats | float = 0.0
    hidden_stayers: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        return int(self.remote[0].totals.shape[0])

    def evaluate_both(self, u: Floats, t: Floats) -> Floats:
        return np.sum([block.evaluate_both(u, t) for block in self.local + self.remote], axis=0)

    def evaluate(self, u: Floats, t: Floats) -> Floats:
        return np.sum([block.evaluate(u, t) for block in self.local + self.remote], axis=0)


@dataclass(frozen=True)
class TableRow:
    """A sum of families and an `offset`; for a correlation, `over` the root of two others."""

    terms: Mapping[str, float]
    offset: Floats | float = 0.0
    over: tuple[str, str] | None = None
    has_error: bool = True

    def _scale(self, moments: Mapping[str, Floats]) -> Floats | float:
        if self.over is None:
            return 1.0
        first, second = (moments[name] for name in self.over)
        return np.where((first > 0) & (second > 0), first * second, np.nan) ** -0.5

    def value(self, moments: Mapping[str, Floats]) -> Floats:
        total = sum((times * moments[name] for name, times in self.terms.items()), self.offset)
        return np.asarray(total * self._scale(moments))

    def gradient(self, moments: Mapping[str, Floats]) -> dict[str, Floats]:
        value, scale = self.value(moments), self._scale(moments)
        slopes = {name: np.full(len(value), times) * scale for name, times in self.terms.items()}
        for name in self.over or ():
            slopes[name] = slopes.get(name, 0.0) - value / (2 * moments[name] + 1e-300)
        return slopes


@dataclass(frozen=True, eq=False)
class Readout:
    """For each observation, a linear functional of θ."""

    names: frozenset[str]
    matrix: sparse.csr_array

    def __add__(self, other: "Readout") -> "Readout":
        return Readout(self.names | other.names, sparse.csr_array(self.matrix + other.matrix))


class Parameters:
    """The estimate of θ on a settled sample, and ways to read it."""

    def __init__(self, settled: Settled) -> None:
        self.settled, fit = settled, settled.fit
        self.design: LeaveOutDesign = set_up(settled.data, fit, settled.joint)
        slopes = (
            np.empty(0) if self.design.border is None else np.linalg.solve(fit.root, fit.params)
        )
        self.values: Floats = np.concatenate([self.design.coefs, slopes, [1.0]])
        self.n_effects = len(self.design.coefs)

    def at(self, term: Term, levels: Ints) -> Readout:
        """The effects of these levels."""
        columns = levels + self.design.layout.columns[term.name].start
        parts = np.ones(len(levels)), columns, np.arange(len(levels) + 1)
        return Readout(frozenset([term.name]), self._matrix(parts))

    def _matrix(self, parts: tuple[Floats, Ints, Ints]) -> sparse.csr_array:
        return sparse.csr_array(parts, shape=(len(parts[2]) - 1, len(self.values)))

    @cached_property
    def controls(self) -> Readout | None:
        """By row."""
        design, merged, n = self.design, self.settled.merged, self.settled.data.nobs
        known = design.controls if merged is None else merged.controls
        if known is None:
            return None
        if not self.settled.joint:
            parts = known, np.full(n, len(self.values) - 1), np.arange(n + 1)
            return Readout(frozenset([CONTROLS]), self._matrix(parts))
        absorber, further = design.layout.absorber, np.ones(self.n_effects)
        for term in self.settled.data.main_terms:
            further[design.layout.columns[term.name]] = 0
        rows = absorber.cells.take(absorber.cell).tocsr()
        blocks = [rows @ sparse.diags_array(further), sparse.csr_array((n, 1))]
        if design.border is not None:
            blocks.insert(1, sparse.csr_array(design.border.basis + rows @ design.border.loadings))
        return Readout(frozenset([CONTROLS]), sparse.csr_array(sparse.hstack(blocks, "csr")))

    def embedded(self, effects: Floats, slopes: Floats | None = None) -> Floats:
        """Changes of θ, from columns of errors ZX'ε in the effects and of those in the
        covariates."""
        out = empty_block((len(self.values), effects.shape[1]))
        out[: self.n_effects], out[self.n_effects :] = effects, 0
        if slopes is not None and self.design.border is not None:
            out[: self.n_effects] -= self.design.border.loadings @ slopes
            out[self.n_effects : -1] = slopes
        return out


def _members(group: Ints, values: Floats, size: int) -> sparse.csc_array:
    """Groups × members."""
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), (size, len(group)))


class Grouping:
    """Weighted observations in groups, none of which is empty."""

    def __init__(self, group: Ints, weights: Floats | None) -> None:
        self.group, self.size = group, int(group.max()) + 1
        self.mass = group_sum(group, weights, self.size)
        share = (1.0 if weights is None else weights) / self.mass[group]
        self.average = _members(group, share, self.size)
        self._means: dict[Readout, tuple[sparse.csr_array, sparse.csr_array]] = {}

    def _means_of(self, reading: Readout) -> tuple[sparse.csr_array, sparse.csr_array]:
        """In each group, and over all."""
        if reading not in self._means:
            means = sparse.csr_array(self.average.tocsr() @ reading.matrix)
            overall = sparse.csr_array(self.mass[None] / self.mass.sum()) @ means
            self._means[reading] = means, sparse.csr_array(overall)
        return self._means[reading]

    def pooling(self, pool: Ints | None) -> sparse.csc_array:
        """Forms × groups: means over the groups that share a code, or each group alone."""
        pool = np.arange(self.size) if pool is None else pool
        n = int(pool.max()) + 1
        return _members(pool, self.mass / group_sum(pool, self.mass, n)[pool], n)

    def within(self, first: Readout, second: Readout, pool: Ints | None = None) -> Family:
        """Covariances around each group's own means."""
        pooling = self.pooling(pool)
        products = Products(first.matrix, second.matrix, sparse.csc_array(pooling @ self.average))
        means = Products(self._means_of(first)[0], self._means_of(second)[0], -pooling)
        return Family((products,), (means,), first.names | second.names)

    def between(self, first: Readout, second: Readout) -> Family:
        """The covariance of the groups' means."""
        (left, left_mean), (right, right_mean) = self._means_of(first), self._means_of(second)
        means = Products(left, right, self.pooling(np.zeros(self.size, np.int32)))
        centring = Products(left_mean, right_mean, sparse.csc_array([[-1.0]]))
        return Family((), (means, centring), first.names | second.names)

    def variances(self, values: Floats) -> tuple[Floats, Floats]:
        """Of known values: within each group, and between the groups."""
        means = self.average @ values
        between = np.average((means - np.average(means, weights=self.mass)) ** 2, weights=self.mass)
        return self.average @ (values - means[self.group]) ** 2, np.array([between])
