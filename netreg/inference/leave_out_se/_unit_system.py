"""A leave-out problem in weighted units, where the estimator is y'Cy (KSS, equation 8)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Bools, Floats
from netreg.inference.leave_out._cluster_noise import ClusterNoise
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.randomized._functionals import mean_and_error
from netreg.linalg.randomized._leverage import SATURATED
from netreg.linalg.randomized._projection import RandomInverse
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map, spans

T = TypeVar("T")
R = TypeVar("R")

# Up to this many units, sums over all pairs of them are exact. Beyond, they take random probes.
EXACT_UNITS = 3_000
PROBE_BATCHES = 8
_EXACT_WIDTH = 8 * WIDTH
_SMALL_CORE = 2_000
_TOLERANCE = 1e-8
_THREADED = 10_000, 1_000_000


@dataclass(frozen=True)
class Outcome:
    """An outcome by unit, the `constant` that the leave-out variances take off it, and its
    residuals."""

    values: Floats
    constant: Floats
    resid: Floats


class UnitSystem:
    """The design X (with any covariates), its hat matrix P, and the blocks of P that are left
    out."""

    def __init__(self, solver: Solver, noise: ClusterNoise, algorithm: Algorithm) -> None:
        self.solver, self.algorithm, self.clusters = solver, algorithm, noise.clusters
        self.design, self.n = compact_matrix(noise.rows.tocsr()), len(noise.rows)
        self.basis = np.empty((self.n, 0)) if noise.basis is None else noise.basis
        self._random = None if algorithm.is_exact(solver) else RandomInverse(solver, algorithm)
        if self._random is None:
            selected = solver.exact().selected
        else:
            estimate = self._random.estimate(algorithm.batches)
            selected = self._random.selected(estimate.mean)
            noise = noise.pin(selected, self._random.pessimistic(estimate), self._random)
        self._probes: dict[int, tuple[Floats, Floats]] = {}
        self._reader, self.hat = noise.reader, noise.hat(selected)

    def solve(self, rhs: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Z @ rhs, for the Z of `sandwich`."""
        return (
            self.solver.exact().solve(rhs)
            if self._random is None
            else self._random.solve(rhs, tolerance)
        )

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return compact_matrix(self.design.T)

    def sums(self, x: Floats) -> Floats:
        """X'x."""
        return product(self._transposed, x)

    def sandwich(self, meat: Floats) -> Floats:
        """xᵢ'ZGZxⱼ for each pair of units in a cluster."""
        if (random := self._random) is None:
            return self._reader @ self.solver.exact().sandwich(meat)
        batches = parallel_map(
            lambda k: self._reader @ random.sandwich(meat, k)[1],
            self.algorithm.batches,
            "Influence",
        )
        return mean_and_error(np.array(batches))[0]

    def paired(self, first: Floats, second: Floats) -> Floats:
        """The symmetric part of first @ second', for each pair of units in a cluster."""
        left, right = self.clusters.left, self.clusters.right
        if len(left) == self.n:
            return np.einsum("ij,ij->i", first, second)[left]
        ends = (left, right), (right, left)
        return np.mean([np.einsum("ij,ij->i", first[a], second[b]) for a, b in ends], axis=0)

    def block_matrix(self, by_pair: Floats) -> sparse.csr_array:
        return sparse.csr_array(
            (by_pair, (self.clusters.left, self.clusters.right)), shape=(self.n, self.n)
        )

    @cached_property
    def saturated(self) -> Bools:
        """The units whose cluster cannot be left out."""
        out = np.empty(self.n, bool)
        for members, block in self.clusters.blocks(self.hat):
            largest = block[:, 0] if block.shape[1] == 1 else np.linalg.eigvalsh(block)[:, -1:]
            out[members] = largest >= 1 - SATURATED
        return out

    def _rest_power(self, power: float) -> sparse.csr_array:
        """Zero in any direction of leverage one."""

        def powered(leverage: Floats) -> Floats:
            return np.maximum(1 - leverage, SATURATED) ** power * (leverage < 1 - SATURATED)

        parts = []
        for _, block in self.clusters.blocks(self.hat):
            if block.shape[1] == 1:
                parts.append(powered(block).ravel())
                continue
            values, vectors = np.linalg.eigh(block)
            parts.append((vectors * powered(values)[:, None] @ vectors.swapaxes(1, 2)).ravel())
        return self.block_matrix(np.concatenate(parts))

    @cached_property
    def leave_out(self) -> sparse.csr_array:
        """(I − P)⁻¹ by cluster, which turns residuals into errors of prediction from the rest."""
        return self._rest_power(-1.0)

    @cached_property
    def standardize(self) -> sparse.csr_array:
        """(I − P)^(−1/2) by cluster, which gives residuals the variance of homoskedastic errors."""
        return self._rest_power(-0.5)

    def by_cluster(self, vector: Floats) -> sparse.csc_array:
        """Units × clusters, with each cluster's part of `vector` in its own column."""
        return sparse.csc_array((vector, (np.arange(self.n), self.clusters.label)))

    def residuals(self, x: Floats, solved: Floats | None = None) -> Floats:
        """(I − P)x, for columns x. `solved` is ZX'x, if that is at hand."""
        out = product(self.design, self.solve(self.sums(x)) if solved is None else solved)
        if self.basis.shape[1]:
            out += self.basis @ (self.basis.T @ x)
        return np.subtract(x, out, out=out)

    def projected(self, x: Floats) -> tuple[Floats, Floats]:
        """ZX'x and (I − P)x."""
        solved = self.solve(self.sums(x))
        return solved, self.residuals(x, solved)

    def outcome(self, values: Floats, constant: Floats) -> Outcome:
        return Outcome(values, constant, self.residuals(values[:, None])[:, 0])

    @property
    def _has_small_inverse(self) -> bool:
        return self._random is None and self.solver.fringe.core.pattern.size <= _SMALL_CORE

    @property
    def has_cheap_sandwiches(self) -> bool:
        """Whether units stand alone, with no covariates, on an exact inverse of a small core."""
        return len(self.hat) == self.n and self.basis.shape[1] == 0 and self._has_small_inverse

    @property
    def suits_threads(self) -> bool:
        """Whether solves are each on one core, and several blocks of units fit in memory."""
        is_on_one_core = self._random is not None or self._has_small_inverse
        return is_on_one_core and _THREADED[0] <= self.n <= _THREADED[1]

    def side_by_side(self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Tasks that solve, on all cores if that pays."""
        if not self.suits_threads:
            return list(map(task, items))
        with one_blas_thread:
            return parallel_map(task, items)

    @property
    def sums_exactly(self) -> bool:
        return self.n <= EXACT_UNITS

    def probes(self, size: int, batches: int = PROBE_BATCHES, stream: int = 9) -> Iterator[Floats]:
        """Blocks R whose RR' sum to the identity: exactly, or in expectation."""
        if self.sums_exactly:
            for block in spans(size, _EXACT_WIDTH):
                yield np.eye(size, _EXACT_WIDTH, -block.start)
            return
        for batch in track(range(batches), "Standard errors"):
            yield random_signs(
                self.algorithm.rng(Stream(stream), batch), size, (batches * WIDTH) ** -0.5
            )

    def solved_probe(self, stream: int) -> tuple[Floats, Floats]:
        """ZX'R and X'R, for one block of probes that all forms share."""
        if stream not in self._probes:
            sums = self.sums(next(self.probes(self.n, 1, stream)))
            found = self.solve(sums), sums
            if self.n > _THREADED[1]:
                return found
            self._probes[stream] = found
        return self._probes[stream]

    def meat(self, by_pair: Floats) -> Floats:
        """X'ΣX on the pattern, for a symmetric Σ with these entries within the clusters."""
        values = self._reader.T @ by_pair
        values[self.solver.size :] /= 2
        return values


# From columns x and ZX'x to (r, s), such that Bx = XZr + s. The caller may overwrite r.
PluginProduct = Callable[[Floats, Floats], tuple[Floats, Floats | float]]


@dataclass(frozen=True)
class FormMatrix:
    """C = B − sym(DM), where y'By is the plug-in estimate and D is B(I − P)⁻¹ by cluster.

    `blocks` holds B for the pairs of units within clusters.
    """

    system: UnitSystem
    plugin_product: PluginProduct
    blocks: Floats
    # Multiplication by A, where B is no more than XZAZX'.
    multiply: Callable[[Floats], Floats] | None = None

    @cached_property
    def correction(self) -> sparse.csr_array:
        return self.system.block_matrix(self.blocks) @ self.system.leave_out

    @cached_property
    def _halves(self) -> list[sparse.csr_array]:
        return [compact_matrix(m / 2) for m in (self.correction, self.correction.T)]

    def plugin(self, x: Floats) -> Floats:
        """Bx."""
        system = self.system
        rhs, rest = self.plugin_product(x, system.solve(system.sums(x)))
        out = product(system.design, system.solve(rhs))
        return np.add(out, rest, out=out) if isinstance(rest, np.ndarray) else out

    def __matmul__(self, x: Floats) -> Floats:
        return self.times(x)

    def times(self, x: Floats, known: tuple[Floats, Floats] | None = None) -> Floats:
        """Cx. `known` is what `UnitSystem.projected` gives for x, if that is at hand."""
        system, (half, transposed) = self.system, self._halves
        solved, resid = known or system.projected(x)
        out = product(half, resid)
        del resid
        rhs, rest = self.plugin_product(x, solved)
        if isinstance(rest, np.ndarray):
            out -= rest
        del solved, rest
        corrected = product(transposed, x)
        rhs += system.sums(corrected)
        out += corrected
        if system.basis.shape[1]:
            out -= system.basis @ (system.basis.T @ corrected)
        del corrected
        return np.subtract(product(system.design, system.solve(rhs)), out, out=out)

    def gradient(self, outcome: Outcome) -> Floats:
        """Half the derivative of the estimate in the outcome: Cy, where no constant is taken
        off."""
        out = self @ outcome.values[:, None]
        if outcome.constant.any():
            out += self.system.residuals(self.correction.T @ outcome.constant[:, None]) / 2
        return out[:, 0]

    def estimate(self, outcome: Outcome) -> float:
        plugin = outcome.values @ self.plugin(outcome.values[:, None])[:, 0]
        return float(
            plugin - (outcome.values - outcome.constant) @ (self.correction @ outcome.resid)
        )

    def less(self, values: Floats, vectors: Floats) -> "FormMatrix":
        """The matrix of B − W diag(values) W'."""
        clusters, scaled = self.system.clusters, vectors * values

        def plugin_product(x: Floats, solved: Floats) -> tuple[Floats, Floats]:
            rhs, rest = self.plugin_product(x, solved)
            less = scaled @ -(vectors.T @ x)
            less += rest
            return rhs, less

        within = np.einsum("ij,ij->i", scaled[clusters.left], vectors[clusters.right])
        return FormMatrix(self.system, plugin_product, self.blocks - within)


def bordered_matrix(
    system: UnitSystem,
    multiply: Callable[[Floats], Floats],
    blocks: Floats,
    border: tuple[Floats, Floats] | None = None,
) -> FormMatrix:
    """From multiplication by the effects' block of A, and the `blocks` of XZAZX'. For covariates
    that move the parameters by U, `border` has the effects' rows of ZAU, and U'AU."""
    if border is None:
        return FormMatrix(system, lambda x, solved: (multiply(solved), 0.0), blocks, multiply)
    basis = system.basis
    half = system.design @ border[0] + basis @ border[1] / 2
    return FormMatrix(
        system,
        lambda x, solved: (multiply(solved), half @ (basis.T @ x) + basis @ (half.T @ x)),
        blocks + 2 * system.paired(half, basis),
    )


def combination(matrices: list[FormMatrix], weights: list[float]) -> FormMatrix:
    def plugin_product(x: Floats, solved: Floats) -> tuple[Floats, Floats | float]:
        rhs, rest = np.zeros(solved.shape), 0.0
        for matrix, weight in zip(matrices, weights):
            more = matrix.plugin_product(x, solved)
            rhs += np.multiply(weight, more[0], out=more[0])
            rest = rest + weight * more[1]  # type: ignore[assignment]
            del more
        return rhs, rest

    blocks = np.array(weights) @ np.array([matrix.blocks for matrix in matrices])
    return FormMatrix(matrices[0].system, plugin_product, blocks)


def zero_matrix(system: UnitSystem) -> FormMatrix:
    return FormMatrix(
        system, lambda x, solved: (np.zeros(solved.shape), 0.0), np.zeros(len(system.hat))
    )
