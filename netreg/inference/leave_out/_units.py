"""The units of a leave-out regression: their leverages, and the variances of their errors.

A *unit* is a row of the regression, and a *cluster* is a set of units that are left out together.
Every vector here is weighted, that is, multiplied by the root of its unit's weight. With

    X   the weighted design of the effects, units × levels,
    Z   a generalized inverse of X'X, and
    Q   any covariates that stay in the design, net of the effects and orthonormal,

the hat matrix is P = XZX' + QQ', and M = I − P. Only its blocks within the clusters are needed. A
matrix of such blocks is held *by pair*: as a vector over the ordered pairs of units in a cluster.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._memory import require_memory
from netreg._progress import step
from netreg._types import Bools, Floats, Ints
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._absorber import Absorber
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import (
    as_floats,
    compact,
    group_count,
    group_order,
)
from netreg.linalg.randomized._leverage import SATURATED, solved_entries
from netreg.linalg.randomized._projection import CoreEstimate, RandomInverse
from netreg.linalg.runtime._threads import both, parallel_map

# The relative error of a solve. That of a standard error need not be as small as that of a fit.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Clusters:
    """Which units are left out together.

    Attributes
    ----------
    label
        The cluster of each unit, in consecutive codes.
    members
        For each size of cluster, an array of clusters × units, so that one call treats them all.
    left, right
        The two units of each pair, in the order of `members`.
    """

    label: Ints
    members: list[Ints]
    left: Ints
    right: Ints

    @classmethod
    def of(cls, label: Ints) -> "Clusters":
        label, used = compact(label, int(label.max()) + 1)
        if len(used) == len(label):
            units = np.arange(len(label), dtype=np.int32)
            return cls(label, [units[:, None]], units, units)
        sizes = group_count(label, len(used))
        require_memory(
            240.0 * float((sizes.astype(float) ** 2).sum()),
            f"Leaving out clusters of up to {sizes.max():,} unlike rows",
            "Leave out smaller clusters. If there are controls, controls='partial' may suffice.",
        )
        order, starts = group_order(label, len(used))
        members = [order[starts[:-1][sizes == n, None] + np.arange(n)] for n in np.unique(sizes)]
        left = np.concatenate([np.repeat(m, m.shape[1], axis=1).ravel() for m in members])
        right = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in members])
        return cls(label, members, left, right)

    @property
    def are_single(self) -> bool:
        """Whether each unit is left out alone, so that the pairs are the units in order."""
        return len(self.left) == len(self.label)

    @cached_property
    def diagonal(self) -> Ints:
        """For each unit, its pair with itself."""
        own = np.flatnonzero(self.left == self.right)
        return own if self.are_single else own[np.argsort(self.left[own])]

    def blocks(self, by_pair: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each size of cluster, its members and its blocks, as clusters × units × units."""
        start = 0
        for members in self.members:
            stop = start + members.size * members.shape[1]
            yield members, by_pair[start:stop].reshape(*members.shape, -1)
            start = stop

    def matrix(self, by_pair: Floats) -> sparse.csr_array:
        n = len(self.label)
        if self.are_single:
            return sparse.csr_array((by_pair, self.left, np.arange(n + 1, dtype=np.int32)), (n, n))
        return compact_matrix(sparse.csr_array((by_pair, (self.left, self.right)), (n, n)))

    def sums(self, vector: Floats) -> sparse.csc_array:
        """Clusters × units, with each cluster's part of `vector` in its own row."""
        return sparse.csc_array((vector, self.label, np.arange(len(vector) + 1)))

    def outer(self, first: Floats, second: Floats) -> Floats:
        """The symmetric part of the outer product of two vectors, or of each pair of columns."""
        if self.are_single:
            return first * second
        return (first[self.left] * second[self.right] + first[self.right] * second[self.left]) / 2

    def outer_sum(self, first: Floats, second: Floats) -> Floats:
        """The symmetric part of ``first @ second.T``."""
        if self.are_single:
            return np.einsum("ij,ij->i", first, second)
        return sum(map(self.outer, first.T, second.T), np.zeros(len(self.left)))

    def product(self, first: Floats, second: Floats) -> Floats:
        """The product of two matrices."""
        if self.are_single:
            return first * second
        pairs = zip(self.blocks(first), self.blocks(second))
        return np.concatenate([(a @ b).ravel() for (_, a), (_, b) in pairs])

    def largest(self, hat: Floats) -> Floats:
        """For each unit, the largest eigenvalue of its cluster's block of P: its leverage."""
        if self.are_single:
            return hat
        out = np.empty(len(self.label))
        for members, block in self.blocks(hat):
            out[members] = np.linalg.eigvalsh(block)[:, -1:]
        return out

    def prediction_errors(self, hat: Floats, resid: Floats) -> Floats:
        """(I − P)⁻¹e by cluster: the errors of predicting each cluster from all the others."""
        if self.are_single:
            return resid / np.maximum(1 - hat, SATURATED)
        out = np.empty(len(resid))
        for members, block in self.blocks(hat):
            rest = np.eye(members.shape[1]) - block
            if members.shape[1] == 1:
                out[members] = resid[members] / np.maximum(rest[:, 0], SATURATED)
            else:
                out[members] = np.linalg.solve(rest, resid[members][..., None])[..., 0]
        return out

    def residual_power(self, hat: Floats, power: float) -> Floats:
        """A power of I − P by cluster, which is zero in any direction of leverage one."""

        def powered(leverage: Floats) -> Floats:
            return np.maximum(1 - leverage, SATURATED) ** power * (leverage < 1 - SATURATED)

        if self.are_single:
            return powered(hat)
        spectra = (np.linalg.eigh(block) for _, block in self.blocks(hat))
        parts = [
            vectors * powered(values)[:, None] @ vectors.swapaxes(1, 2)
            for values, vectors in spectra
        ]
        return np.concatenate([part.ravel() for part in parts])

    def solver(self, absorber: Absorber, extra: tuple[Ints, Ints] | None = None) -> Solver:
        """The solver whose pattern has the entries of Z behind every pair, and any `extra` ones."""
        wanted = [] if extra is None else [extra]
        if not self.are_single:
            left, right = absorber.cell[self.left], absorber.cell[self.right]
            if (apart := left < right).any():
                wanted.append(_entries(absorber.cells, left[apart], right[apart]))
        own = absorber.solver
        if not wanted:
            return own
        first, second = map(np.concatenate, zip(*wanted))
        return Solver(own.rows, own.weights, own.signs, (first, second))


def _entries(cells: SparseRows, left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """The rows and the columns of the entries of Z behind xᵢ'Zxⱼ, for each pair of cells."""
    width = cells.columns.shape[1]
    first = np.repeat(cells.columns[left], width, axis=1)
    return first.ravel(), np.tile(cells.columns[right], width).ravel()


@dataclass(frozen=True)
class JointCovariates:
    """Covariates that stay in the design. `basis` is Q, units × k. `loadings` is Γ, levels × k, so
    that an error δ in their coefficients moves the effects by −Γδ."""

    basis: Floats
    loadings: Floats

    @classmethod
    def of(cls, fit: LeastSquares, weights: Floats | None) -> "JointCovariates":
        basis = fit.within @ fit.root
        if weights is not None:
            basis *= np.sqrt(weights)[:, None]
        return cls(basis, fit.loadings.T @ fit.root)


@dataclass(frozen=True)
class Outcome:
    """An outcome by unit: its `values`, those values less their mean, and its residuals.

    The last units of a match panel hold stayers, and have no residual. The rows behind them give
    the estimates of their error variances, which are `of_stayers`.
    """

    values: Floats
    centred: Floats
    resid: Floats
    of_stayers: Floats


@dataclass(frozen=True)
class Leverages:
    """The blocks of P by pair, in `hat`. Under random projection `core` has the draws behind them,
    and the pairs that are `pinned` were solved for, because their leverage is near one."""

    hat: Floats
    batches: range
    pinned: Ints
    core: CoreEstimate | None = None


class Units:
    """A design with its inverse, which is exact or estimated by random projection.

    Parameters
    ----------
    absorber
        The effects, with a row for each unit.
    clusters
    solver
        What `Clusters.solver` gives.
    algorithm
    covariates
    leaving
        If intercepts leave with their clusters, as a worker's may, the code of each unit's
        intercept, or −1 for a unit whose intercept stays.
    """

    @step("Leverages")
    def __init__(
        self,
        absorber: Absorber,
        clusters: Clusters,
        solver: Solver,
        algorithm: Algorithm,
        covariates: JointCovariates,
        leaving: Ints | None = None,
    ) -> None:
        self.clusters, self.solver, self.algorithm = clusters, solver, algorithm
        self.basis, self.loadings, self.n = (
            covariates.basis,
            covariates.loadings,
            len(absorber.cell),
        )
        self._cells, self._cell = absorber.cells, absorber.cell
        self._root = np.ones(self.n) if absorber.weights is None else np.sqrt(absorber.weights)
        self._pair_weight = clusters.outer(self._root, self._root)
        self._reader = self._pair_reader()
        self._of_intercepts: Floats | float = 0.0
        if leaving is not None:
            mass, own = np.bincount(leaving + 1, self._root**2), leaving[clusters.left]
            is_shared = (own >= 0) & (own == leaving[clusters.right])
            self._of_intercepts = self._pair_weight * is_shared / mass[own + 1]
        # What the blocks of P have besides XZX'.
        self._rest = -self._of_intercepts
        if self.basis.shape[1]:
            self._rest += clusters.outer_sum(self.basis, self.basis)
        self.random = None if algorithm.is_exact(solver) else RandomInverse(solver, algorithm)
        self.leverages = self.find_leverages(algorithm.batches)
        self.hat = self.leverages.hat

    def _pair_reader(self) -> SparseRows:
        """The map from a matrix V on the pattern to xᵢ'Vxⱼ by pair, for unweighted rows x."""
        if self.clusters.are_single:
            return self.solver.gram.reader().take(self._cell)
        left, right = self._cell[self.clusters.left], self._cell[self.clusters.right]
        slots = self.solver.pattern.find(*_entries(self._cells, left, right)).astype(np.int32)
        products = (
            self._cells.take(left).values[:, :, None] * self._cells.take(right).values[:, None]
        )
        values = as_floats(products.reshape(len(products), -1))
        return SparseRows(slots.reshape(len(left), -1), values, self.solver.pattern.n_values)

    def read(self, on_pattern: Floats) -> Floats:
        """XVX' by pair, for a symmetric V on the pattern."""
        out = self._reader.dot(on_pattern)
        return np.multiply(out, self._pair_weight, out=out)

    def meat(self, by_pair: Floats) -> Floats:
        """X'ΣX on the pattern, for a symmetric Σ by pair."""
        values = self._reader.transposed_dot(by_pair * self._pair_weight)
        values[self.solver.size :] /= 2
        return values

    def _hat(self, inverse: Floats) -> Floats:
        hat = self.read(inverse)
        return np.add(hat, self._rest, out=hat)

    def find_leverages(self, batches: range) -> Leverages:
        """The blocks of P, from the exact inverse or from these batches of draws.

        The leave-out variance divides by 1 − P. So wherever the draws leave it open that a leverage
        is one, that leverage is solved for.
        """
        if (random := self.random) is None:
            return Leverages(self._hat(self.solver.exact().selected), range(1), np.empty(0, int))
        core, clusters = random.estimate(batches), self.clusters
        hat, highest = both(
            lambda: self._hat(random.selected(core.mean)),
            lambda: clusters.largest(self._hat(random.pessimistic(core))),
        )
        fragile = (highest >= 1 - SATURATED) & (highest - clusters.largest(hat) > SATURATED)
        pinned = np.flatnonzero(fragile[clusters.left])
        left, right = (self._cell[end[pinned]] for end in (clusters.left, clusters.right))
        rest = np.broadcast_to(self._rest, hat.shape)[pinned]
        solved = solved_entries(self._cells, left, right, random)
        hat[pinned] = solved * self._pair_weight[pinned] + rest
        return Leverages(hat, batches, pinned, core)

    def hat_without(self, leverages: Leverages, batch: int) -> Floats:
        """The blocks of P from all the batches but one, for a jackknife."""
        assert self.random is not None and leverages.core is not None
        hat = self._hat(self.random.selected(leverages.core.without(batch)))
        hat[leverages.pinned] = leverages.hat[leverages.pinned]
        return hat

    def variances(self, first: Outcome, second: Outcome, hat: Floats) -> Floats:
        """The leave-out estimate of the covariance of two outcomes' errors, by pair.

        For a single unit and one outcome it is equation (1) of KSS,

            σ̂²ᵢ = (yᵢ − ȳ) eᵢ / (1 − Pᵢᵢ).

        For a cluster it is the symmetric part of (y − ȳ)[(I − P)⁻¹e]', as in their Remark 3. Two
        outcomes take the mean of the two ways to pair one's values with the other's residuals. The
        stayers' covariances are those in `first`.
        """
        clusters = self.clusters
        out = clusters.outer(first.centred, clusters.prediction_errors(hat, second.resid))
        if second is not first:
            out += clusters.outer(second.centred, clusters.prediction_errors(hat, first.resid))
            out /= 2
        out[clusters.diagonal[self.n - len(first.of_stayers) :]] = first.of_stayers
        return out

    @cached_property
    def leverage(self) -> Floats:
        """By unit."""
        return self.clusters.largest(self.hat)

    @property
    def saturated(self) -> Bools:
        """The units whose cluster has leverage one."""
        return self.leverage >= 1 - SATURATED

    @cached_property
    def leave_out(self) -> sparse.csr_array:
        """(I − P)⁻¹ by cluster, which turns residuals into errors of prediction from the rest."""
        return self.clusters.matrix(self.clusters.residual_power(self.hat, -1.0))

    @cached_property
    def standardize(self) -> Floats:
        """(I − P)^(−1/2) by pair, which gives residuals the variance of homoskedastic errors."""
        return self.clusters.residual_power(self.hat, -0.5)

    @cached_property
    def design(self) -> sparse.csr_array:
        """X."""
        rows = self._cells.take(self._cell)
        return compact_matrix(replace(rows, values=rows.values * self._root[:, None]).tocsr())

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return compact_matrix(self.design.T)

    def sums(self, x: Floats) -> Floats:
        """X'x, for columns x."""
        return product(self._transposed, x)

    def solve(self, rhs: Floats, tolerance: float = TOLERANCE) -> Floats:
        """Z @ rhs, for the same generalized inverse that gives the leverages."""
        if self.random is None:
            return self.solver.exact().solve(rhs)
        return self.random.solve(rhs, tolerance)

    def coefficients(self, x: Floats) -> Floats:
        """The estimates of θ for the outcomes x: the effects, and then the covariates' slopes."""
        effects = self.solve(self.sums(x))
        if not self.basis.shape[1]:
            return effects
        slopes = self.basis.T @ x
        return np.vstack([effects - self.loadings @ slopes, slopes])

    def fitted(self, theta: Floats) -> Floats:
        """The fitted values for the columns θ."""
        effects, slopes = theta[: self.solver.size], theta[self.solver.size :]
        if not len(slopes):
            return product(self.design, effects)
        return product(self.design, effects + self.loadings @ slopes) + self.basis @ slopes

    def influence(self, functionals: Floats) -> Floats:
        """The columns h for which h'y is the estimate of c'θ, for each column c."""
        effects, slopes = functionals[: self.solver.size], functionals[self.solver.size :]
        out = product(self.design, self.solve(effects))
        if len(slopes):
            out += self.basis @ (slopes - self.loadings.T @ effects)
        return out

    def residuals(self, x: Floats) -> Floats:
        """Mx, for columns x."""
        out = self.fitted(self.coefficients(x))
        return np.subtract(x, out, out=out)

    def functionals(self, x: Floats) -> Floats:
        """The columns c whose `influence` is Px."""
        sums = self.sums(x)
        if not self.basis.shape[1]:
            return sums
        return np.vstack([sums, self.basis.T @ x + self.loadings.T @ sums])

    def sandwich(self, meat: Floats, batches: range, label: str | None = None) -> Floats:
        """XZGZX' by pair, for G on the pattern. Random projection takes these `batches`."""
        if self.random is None:
            return self.read(self.solver.exact().sandwich(meat))
        found = parallel_map(partial(self.random.sandwich, meat), batches, label)
        return self.read(np.mean([sandwich for _, sandwich in found], axis=0))

    def through_covariates(self, rhs: Floats, middle: Floats) -> Floats:
        """HQ' + QH' by pair, where H = XZ·rhs + Q·middle/2: the covariates' part of a sandwich."""
        twice = product(self.design, 2 * self.solve(rhs))
        twice += self.basis @ middle
        return self.clusters.outer_sum(twice, self.basis)

    def residual_covariance(self, errors: Floats) -> Floats:
        """MΣM by pair: the covariance of the residuals, if the errors have the covariance Σ.

        Since Σ is zero between clusters, the block of a cluster is Σ − PΣ − ΣP + PΣP. The last term
        is a sandwich. Under random projection it takes one batch of draws. That batch's own error
        in P is taken out of it, which matters where a leverage is near one.
        """
        clusters, hat = self.clusters, self.hat + self._of_intercepts
        if self.random is None:
            through = self.read(self.solver.exact().sandwich(self.meat(errors)))
        else:
            inverse, sandwich = self.random.sandwich(self.meat(errors), 0)
            through, hat = self.read(sandwich), hat + (self._hat(inverse) - self.hat) / 2
        if self.basis.shape[1]:
            image = clusters.matrix(errors) @ self.basis
            through += self.through_covariates(self.sums(image), self.basis.T @ image)
        return errors - clusters.product(hat, errors) - clusters.product(errors, hat) + through
