"""Random projection, confined to the core.

The Takahashi recurrences carry an estimate of the core's selected inverse to every other node
without further error, so the fringe, which holds most of each leverage and trace, takes no
draws. On the core, write S = D − A and N = D⁻¹A. Then

    Z = D⁻¹ + D⁻¹AD⁻¹ − 2QQ' + NZN',

where Q spans the null space, and only the last and smallest term is estimated: by vv', with
v = Nu and u = Zb for a random b of covariance S.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netreg._errors import check_choice, check_integer
from netreg._types import Floats, Ints
from netreg.linalg._blocks import BlockMatrix, add_outer
from netreg.linalg._iterative import TIGHT
from netreg.linalg._jit import kernel
from netreg.linalg._lanes import WIDTH
from netreg.linalg._pattern import dot
from netreg.linalg._solver import Solver
from netreg.linalg._threads import parallel_map

# Far below the error of any practical number of draws.
LOOSE = 1e-5
MIN_BATCHES = 4


@dataclass(frozen=True)
class Algorithm:
    """The user's choice between the exact inverse and random draws."""

    name: str = "auto"
    draws: int = 200
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("algorithm", self.name, ("auto", "exact", "projection"))
        check_integer("draws", self.draws, 1)
        check_integer("seed", self.seed, 0)

    def updated(self, options: Mapping[str, Any]) -> "Algorithm":
        """With the user's `algorithm`, `draws` and `seed` in place of ours."""
        for key in options:
            check_choice("An option", key, ("algorithm", "draws", "seed"))
        return replace(
            self, **{"name" if key == "algorithm" else key: v for key, v in options.items()}
        )

    def is_exact(self, solver: Solver) -> bool:
        return self.name == "exact" or (self.name == "auto" and solver.exact_is_quick)

    @property
    def batches(self) -> range:
        """Draws come in batches of `WIDTH`, whose spread measures the error."""
        return range(max(MIN_BATCHES, -(-self.draws // WIDTH)))

    def rng(self, stream: int, batch: int) -> np.random.Generator:
        return np.random.default_rng([int(self.seed), stream, batch])


@kernel
def _add_edge_draws(rows: Ints, cols: Ints, entries: Floats, bits: Ints, out: Floats) -> None:
    for e in range(len(rows)):
        a, b, word = np.uint32(rows[e]), np.uint32(cols[e]), np.int64(bits[e])
        here = np.sqrt(abs(entries[e]))
        there = here if entries[e] > 0 else -here
        for k in range(out.shape[1]):
            out[a, k] += here * (2 * (word >> k & 1) - 1)
        for k in range(out.shape[1]):
            out[b, k] += there * (2 * (word >> k & 1) - 1)


def random_signs(rng: np.random.Generator, n: int) -> Floats:
    """One batch of Rademacher vectors."""
    bits = np.unpackbits(rng.integers(0, 256, (n, WIDTH // 8), np.uint8), axis=1)
    return 2.0 * bits - 1.0


@dataclass(frozen=True)
class CoreEstimate:
    """The mean over batches of the core's selected inverse, and each batch's deviation."""

    mean: Floats
    deviations: list[Floats]

    def without(self, batch: int) -> Floats:
        return self.mean - self.deviations[batch] / (len(self.deviations) - 1)


class RandomInverse:
    """Unbiased estimates of Z and of ZGZ on the pattern of the Gram matrix, a batch at a time."""

    def __init__(self, solver: Solver, algorithm: Algorithm) -> None:
        self.solver, self.algorithm = solver, algorithm
        self._core = core = solver.iterative
        pattern, scaling, null = core.system.pattern, core.scaling, core.null_basis
        entries = core.system.values[pattern.size :]
        self._known = np.concatenate(
            [
                scaling - 2 * (null * null).sum(axis=1),
                -entries * scaling[pattern.rows] * scaling[pattern.cols]
                - 2 * (null[pattern.rows] * null[pattern.cols]).sum(axis=1),
            ]
        )

    def solve(self, rhs: Floats, tolerance: float = TIGHT) -> Floats:
        """Z @ rhs, with no random error, for the same Z that the draws estimate."""
        return self.solver.solve_iteratively(rhs, tolerance, project=True)

    def solver_for(self, n_vectors: int) -> Callable[[Floats], Floats]:
        """The cheaper way to get x'Zx for so many vectors. Its error is the square of a solve's."""
        if n_vectors > 4 * WIDTH and self.solver.exact_is_quick:
            return self.solver.exact().solve
        return lambda rhs: self.solve(rhs, 1e-7)

    def _draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Vectors u of covariance Z, and the estimate of Z that they give."""
        solver, system = self.solver, self._core.system
        pattern = system.pattern
        if system.signs is not None:
            rhs = np.zeros((pattern.size, WIDTH))
            bits = rng.integers(0, 2**WIDTH, len(pattern.rows), np.int32)
            _add_edge_draws(pattern.rows, pattern.cols, system.values[pattern.size :], bits, rhs)
        else:
            noise = random_signs(rng, len(solver.rows)) * np.sqrt(solver.weights)[:, None]
            rhs = self._core.consistent(solver.fringe.reduce(solver.rows.tocsr().T @ noise))
        u = self._core.solve(rhs, LOOSE)
        rhs *= self._core.scaling[:, None]
        v = np.subtract(u, rhs, out=rhs)
        v /= np.sqrt(WIDTH)
        estimate = self._known.copy()
        add_outer(pattern, v, v, estimate)
        return u, estimate

    def core_batch(self, batch: int) -> Floats:
        """One batch's estimate of the random part of the core's inverse, in single precision."""
        return (self._draw(self.algorithm.rng(0, batch))[1] - self._known).astype(np.float32)

    def pool(self, parts: list[Floats]) -> CoreEstimate:
        """Combine the results of `core_batch`, which become their own deviations."""
        mean = sum(parts, np.zeros(len(self._known))) / len(parts)
        deviations = [np.subtract(part, mean, out=part, casting="same_kind") for part in parts]
        return CoreEstimate(self._known + mean, deviations)

    def estimate(self, batches: range) -> CoreEstimate:
        return self.pool(parallel_map(self.core_batch, batches, "Leverages"))

    def selected(self, core_inverse: Floats) -> Floats:
        return self.solver.fringe.inverse(core_inverse)

    def inverse(self, batch: int) -> Floats:
        """One batch's estimate of Z."""
        return self.selected(self._draw(self.algorithm.rng(0, batch))[1])

    def pessimistic(self, estimate: CoreEstimate) -> Floats:
        """Z with ten standard errors added to every leverage.

        Where a leverage then reaches one, 1/(1 − P) needs an exact solve.
        """
        relative_error = np.sqrt(2 / (WIDTH * len(estimate.deviations)))
        return self.selected(estimate.mean + 10 * relative_error * (estimate.mean - self._known))

    def sandwich(self, meat: Floats, batch: int) -> tuple[Floats, Floats]:
        """One batch's estimates of Z and ZGZ, independent of those of `core_batch`."""
        core, pattern = self._core, self._core.system.pattern

        def on_core(reduced: Floats) -> tuple[Floats, Floats]:
            u, inverse = self._draw(self.algorithm.rng(1, batch))
            # ZGZ = cZ + Z(G − cS)Z, and the estimate of Z is the more precise of the two.
            c = dot(reduced[: pattern.size], core.scaling) / max(pattern.size, 1)
            rest = BlockMatrix.of(core.matrix.adjacency, reduced - c * core.system.values)
            rhs = core.consistent(rest @ u)
            del rest
            size = abs(c) * np.sqrt(pattern.size)
            t = core.solve(rhs, LOOSE, negligible=(1e-10 * size) ** 2)
            t /= 2 * WIDTH
            result = c * inverse
            add_outer(pattern, u, t, result)
            add_outer(pattern, t, u, result)
            return inverse, result

        return self.solver.fringe.sandwich(meat, on_core)
