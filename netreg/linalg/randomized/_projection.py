"""Random projection, confined to the core.

The Takahashi recurrences carry an estimate of the core's selected inverse to every other node
without further error, so the fringe, which holds most of each leverage and trace, takes no
draws. On the core, write S = D − A and N = D⁻¹A. Then

    Z = D⁻¹ + D⁻¹AD⁻¹ − 2QQ' + NZN',

where Q spans the null space, and only the last and smallest term is estimated: by vv', with
v = Nu and u = Zb for a random b of covariance S.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from netreg._caching import cached_property, state_without
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.direct._rounding import check_sandwich
from netreg.linalg.iterative._iterative import LOOSE, TIGHT
from netreg.linalg.matrices._block_matrix import BlockMatrix
from netreg.linalg.matrices._blocks import zero_block
from netreg.linalg.matrices._outer import add_outer
from netreg.linalg.matrices._pattern import dot
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, WIDTH, add, load, prefetch, signs, store
from netreg.linalg.runtime._threads import both, spans

# Each byte with its bits reversed, for draws whose lanes count from the lowest.
_MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")


@kernel
def _add_edge_draws(rows: Ints, cols: Ints, entries: Floats, bits: Ints, out: Floats) -> None:
    for e in range(len(rows)):
        here = np.sqrt(abs(entries[e]))
        there = here if entries[e] > 0 else -here
        prefetch(out, cols[min(e + AHEAD, len(cols) - 1)])
        store(out, rows[e], add(load(out, rows[e]), signs(bits[e], here)))
        store(out, cols[e], add(load(out, cols[e]), signs(bits[e], there)))


@dataclass(frozen=True)
class CoreEstimate:
    """The mean over batches of the core's selected inverse, and each batch's deviation."""

    mean: Floats
    deviations: list[Floats]

    def without(self, batch: int) -> Floats:
        """The mean of the other batches, for the jackknife."""
        return self.mean - self.deviations[batch] / (len(self.deviations) - 1)


class CoreDraws:
    """The random work, which needs only the core."""

    def __init__(self, solver: Solver, algorithm: Algorithm) -> None:
        self._core = solver.iterative
        self._algorithm, self._root = algorithm, None
        if solver.signs is None:
            self._root = both(lambda: solver.slow_modes, solver.core_root)[1]
        self._slow = solver.slow_modes

    def __getstate__(self) -> dict[str, object]:
        return state_without(self, "known")

    @cached_property
    def known(self) -> Floats:
        """The terms of Z that take no draws."""
        core = self._core
        pattern, scaling, null = core.system.pattern, core.scaling, core.null_basis
        entries = core.system.values[pattern.size :]
        parts = [scaling - 2 * (null * null).sum(axis=1)]
        for span in spans(len(entries), 200_000):  # to keep the temporaries small
            a, b = pattern.rows[span], pattern.cols[span]
            overlap = (null[a] * null[b]).sum(axis=1)
            parts.append(-entries[span] * scaling[a] * scaling[b] - 2 * overlap)
        return np.concatenate(parts)

    def _draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Vectors u whose mean covariance is Z, and the estimate of Z that they give."""
        root, system = self._root, self._core.system
        pattern = system.pattern
        if root is None:
            rhs = zero_block((pattern.size, WIDTH))
            bits = rng.integers(0, 2**WIDTH, len(pattern.rows), np.int32)
            bits = _MIRRORED[bits.view(np.uint8)].view(np.int32)
            _add_edge_draws(pattern.rows, pattern.cols, system.values[pattern.size :], bits, rhs)
        else:
            rhs = self._core.consistent(signed_product(root, sign_words(rng, root.shape[1])))
        if self._slow is not None:
            self._slow.fix(rhs)
        u = (self._slow or self._core).solve(rhs, LOOSE)
        rhs *= self._core.scaling[:, None]
        v = np.subtract(u, rhs, out=rhs)
        v /= np.sqrt(WIDTH)
        estimate = self.known.copy()
        add_outer(pattern, v, v, estimate)
        return u, estimate

    def inverse(self, batch: int) -> Floats:
        return self._draw(self._algorithm.rng(Stream.LEVERAGES, batch))[1]

    def random_part(self, batch: int) -> Floats:
        """What `inverse` adds to `known`, in single precision."""
        return (self.inverse(batch) - self.known).astype(np.float32)

    def sandwiches(self, batch: int, *meats: Floats) -> tuple[Floats, ...]:
        """Estimates of Z and each ZGZ on the core's pattern, independent of that of `inverse`."""
        u, inverse = self._draw(self._algorithm.rng(Stream.SANDWICHES, batch))
        return inverse, *(self._sandwich(meat, u, inverse) for meat in meats)

    def _sandwich(self, meat: Floats, u: Floats, inverse: Floats) -> Floats:
        """ZGZ, from one draw.

        ZGZ = cZ + Z(G − cS)Z for any c. The estimate of Z is the more precise of the two, so c is
        the mean of Gᵢᵢ/Sᵢᵢ, which makes Z a control variate. The rest is the symmetric part of tu',
        for t = Z(G − cS)u.
        """
        core, pattern = self._core, self._core.system.pattern
        c = dot(meat[: pattern.size], core.scaling) / max(pattern.size, 1)
        rest = BlockMatrix.of(core.adjacency, meat - c * core.system.values)
        rhs = core.consistent(rest @ u)
        noise = None if self._slow is None else self._slow.noise(rest, u)
        del rest
        size = abs(c) * np.sqrt(pattern.size)
        t = (self._slow or core).solve(rhs, LOOSE, negligible=(1e-10 * size) ** 2)
        del rhs
        t /= 2 * WIDTH
        result = c * inverse
        if noise is not None:
            add_outer(pattern, *noise, result)
        add_outer(pattern, u, t, result)
        add_outer(pattern, t, u, result)
        return result


class RandomInverse:
    """Unbiased estimates of Z and of ZGZ on the pattern of the Gram matrix, a batch at a time."""

    def __init__(self, solver: Solver, algorithm: Algorithm) -> None:
        self.solver, self.algorithm = solver, algorithm
        draws = CoreDraws(solver, algorithm)
        self._known, self._draws = draws.known, algorithm.executor.share(draws)

    def solve(self, rhs: Floats, tolerance: float = TIGHT) -> Floats:
        """Z @ rhs, with no random error, for the same Z that the draws estimate."""
        return self.solver.solve_iteratively(rhs, tolerance, any_rhs=True)

    def estimate(self, batches: range) -> CoreEstimate:
        """Z on the core's pattern."""
        parts = self._draws.map(CoreDraws.random_part, batches, "Leverages")
        mean = sum(parts, np.zeros(len(self._known))) / len(parts)
        for k, part in enumerate(parts):
            parts[k] = np.subtract(
                part, mean, out=np.require(part, requirements="W"), casting="same_kind"
            )
        return CoreEstimate(self._known + mean, parts)

    def selected(self, core_inverse: Floats) -> Floats:
        """Z on the whole pattern, from Z on the core's."""
        return self.solver.fringe.inverse(core_inverse)

    def inverse(self, batch: int) -> Floats:
        """One batch's estimate of Z."""
        return self.selected(self._draws.call(CoreDraws.inverse, batch))

    def pessimistic(self, estimate: CoreEstimate) -> Floats:
        """Z with ten standard errors added to every leverage.

        Where a leverage then reaches one, 1/(1 − P) needs an exact solve.
        """
        relative_error = np.sqrt(2 / (WIDTH * len(estimate.deviations)))
        return self.selected(estimate.mean + 10 * relative_error * (estimate.mean - self._known))

    def sandwiches(self, meats: Sequence[Floats], batch: int) -> tuple[Floats, ...]:
        """One batch's estimates of Z and of each ZGZ, independent of those of `estimate`."""
        on_core = partial(self._draws.call, CoreDraws.sandwiches, batch)
        inverse, *found = self.solver.fringe.sandwich(on_core, *meats)
        if batch == 0:
            for meat, sandwich in zip(meats, found):
                check_sandwich(self.solver.diagonal, meat, inverse, sandwich)
        return inverse, *found

    def sandwich(self, meat: Floats, batch: int) -> tuple[Floats, ...]:
        return self.sandwiches([meat], batch)
