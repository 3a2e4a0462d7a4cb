"""A leave-out estimate as y'Cy (KSS, equation 8), and the spectrum of its plug-in matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.inference.leave_out._estimates import covariates_by_pair, means_by_pair
from netreg.inference.leave_out._forms import FormOperator, QuadraticForm
from netreg.inference.leave_out._units import TOLERANCE, Outcome, Units
from netreg.linalg._algorithm import MIN_BATCHES, Algorithm
from netreg.linalg.iterative._eigen import extreme_eigenpairs
from netreg.linalg.matrices._blocks import compact_matrix, cross, product
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# A direction is weakly identified if it has this share of the squared eigenvalues (section 7.2).
WEAK_SHARE = 0.1
# One with that share lifts the largest of 16 probes above this multiple of their mean, but for a
# chance of under one in a thousand.
_STANDS_OUT, _MAX_STEPS = 1.15, 8
# After one step, two and more, the probes have surely found this much of such a direction.
_REACHED = 0.0, 0.4, 0.7


@dataclass(frozen=True)
class Probes:
    """Blocks of vectors R by unit, whose RR' add up to the identity: exactly, or in expectation.

    Random signs go to the units in this `order`, so that the order of the input does not matter.
    """

    algorithm: Algorithm
    order: Ints
    are_exact: bool

    @staticmethod
    def identity(size: int) -> Iterator[Floats]:
        for span in spans(size, 8 * WIDTH):
            yield np.eye(size, 8 * WIDTH, -span.start)

    def signs(self, stream: Stream, batch: int, size: float = 1.0) -> Floats:
        signs = random_signs(self.algorithm.rng(stream, batch), len(self.order), size)
        out = np.empty_like(signs)
        out[self.order] = signs
        return out

    def blocks(self, stream: Stream, batches: int) -> Iterator[Floats]:
        if self.are_exact:
            return self.identity(len(self.order))
        size = (batches * WIDTH) ** -0.5
        return (self.signs(stream, k, size) for k in track(range(batches), "Standard errors"))


def blocks_of(form: QuadraticForm, units: Units, probes: Probes) -> Floats:
    """The blocks of B by pair, where y'By is the plug-in estimate of a single form.

    They only enter a standard error, so under random projection the fewest draws serve. If the form
    has too many means to solve for each, B is read off its products with random signs.
    """
    solver, size = units.solver, units.solver.size + units.basis.shape[1]
    if not probes.algorithm.solves_each(form.n_means, solver):
        operator, total = form.operator(size), np.zeros(len(units.hat))
        for batch in track(probes.algorithm.batches, "Influence"):
            theta = units.coefficients(probes.signs(Stream.FORM_BLOCKS, batch))
            pairs = units.clusters.outer(units.fitted(theta), units.influence(operator @ theta))
            total += pairs.mean(axis=1) / len(probes.algorithm.batches)
        return total
    values = form.on_pattern(solver.pattern).toarray()[0]
    values[solver.size :] /= 2
    blocks = units.sandwich(values, range(MIN_BATCHES), "Influence")
    for _, totals, outer in means_by_pair([form], units, TOLERANCE):
        blocks += outer @ totals.toarray()[0]
    if units.basis.shape[1]:
        blocks += covariates_by_pair(form, units, size + 1)
    return blocks


@dataclass(frozen=True)
class FormMatrix:
    """The matrices B and C of a plug-in estimate y'By and of its leave-out version y'Cy:

        C = B − (DM + MD')/2,    where D is B(I − P)⁻¹ within each cluster.

    Neither is ever formed. B is the sum of up to three parts: a form θ̂'Aθ̂ of the estimates; the
    gap P − P₀ between the design's hat matrix and that of a smaller design; and W diag(λ) W'.

    Attributes
    ----------
    units
    blocks
        B by pair.
    operator
        A.
    gap, null
        The weight of P − P₀, and the units in the smaller design.
    values, vectors
        λ and W.
    """

    units: Units
    blocks: Floats
    operator: FormOperator | None = None
    gap: float = 0.0
    null: Units | None = None
    values: Floats = field(default_factory=lambda: np.empty(0))
    vectors: Floats | None = None

    @classmethod
    def of_gap(cls, units: Units, null: Units) -> "FormMatrix":
        return cls(units, units.hat - null.hat, gap=1.0, null=null)

    def plus(self, values: Floats, vectors: Floats) -> "FormMatrix":
        """The matrices for B + vectors diag(values) vectors'."""
        if not len(values):
            return self
        blocks = self.blocks + self.units.clusters.outer(vectors, vectors) @ values
        vectors = vectors if self.vectors is None else np.hstack([self.vectors, vectors])
        return replace(self, blocks=blocks, values=np.append(self.values, values), vectors=vectors)

    @cached_property
    def _half(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """D/2 and its transpose."""
        half = compact_matrix(self.units.clusters.matrix(self.blocks / 2) @ self.units.leave_out)
        return half, half if self.units.clusters.are_single else compact_matrix(half.T)

    def _parts(self, x: Floats, theta: Floats) -> tuple[Floats, Floats | None]:
        """Bx as the `influence` of a functional, plus any rest. `theta` is the estimate from x."""
        functional = np.zeros(theta.shape) if self.operator is None else self.operator @ theta
        rest = None
        if self.null is not None:
            rest = self.gap * (self.units.fitted(theta) - x + self.null.residuals(x))
        if self.vectors is not None:
            own = (self.vectors * self.values) @ (self.vectors.T @ x)
            rest = own if rest is None else rest + own
        return functional, rest

    def plugin(self, x: Floats) -> Floats:
        """Bx, for columns x."""
        functional, rest = self._parts(x, self.units.coefficients(x))
        out = self.units.influence(functional)
        return out if rest is None else np.add(out, rest, out=out)

    def times(
        self, x: Floats, centred: Floats | None = None, theta: Floats | None = None
    ) -> Floats:
        """Cx for columns x. The term MD'x takes `centred` for x, if that is given.

        It takes two solves, or one if `theta`, the estimate from x, is known.
        """
        units, (half, transposed) = self.units, self._half
        theta = units.coefficients(x) if theta is None else theta
        functional, rest = self._parts(x, theta)
        resid = units.fitted(theta)
        del theta
        out = product(half, np.subtract(x, resid, out=resid))
        del resid
        moved = product(transposed, x if centred is None else centred)
        functional += units.functionals(moved)
        out += moved
        del moved
        if rest is not None:
            out -= rest
        return np.subtract(units.influence(functional), out, out=out)

    def gradient(self, outcome: Outcome) -> Floats:
        """The derivative of the estimate in the units' outcomes, which is about 2Cy."""
        return 2 * self.times(outcome.values[:, None], outcome.centred[:, None])[:, 0]

    def estimates(self, outcome: Outcome) -> tuple[float, float]:
        """The plug-in estimate and the leave-out one."""
        plugin = float(outcome.values @ self.plugin(outcome.values[:, None])[:, 0])
        bias = self.blocks @ self.units.variances(outcome, outcome, self.units.hat)
        return plugin, plugin - float(bias)


@dataclass(frozen=True)
class Eigenpairs:
    """Some eigenvalues of B, their vectors as columns by unit, and their `shares` of tr(B²)."""

    values: Floats
    vectors: Floats
    shares: Floats

    @classmethod
    def none(cls, n: int) -> "Eigenpairs":
        return cls(np.empty(0), np.empty((n, 0)), np.empty(0))

    def first(self, k: int) -> "Eigenpairs":
        return Eigenpairs(self.values[:k], self.vectors[:, :k], self.shares[:k])


class Spectrum:
    """The eigenvalues of B of largest size. Their vectors are the weights wᵢ of KSS, section 6.

    `hidden` is the sum of the squares of further small eigenvalues, which the units do not show.
    """

    def __init__(self, matrix: FormMatrix, probes: Probes, hidden: float) -> None:
        self._matrix, self._probes, self._hidden = matrix, probes, hidden
        self._found: dict[int, tuple[Floats, Floats]] = {}

    def _lanczos(self, k: int) -> tuple[Floats, Floats]:
        """At least the first k that are not zero, by Lanczos iteration."""
        if not self._matrix.blocks.any():  # as for the variance between the means of one group
            return np.empty(0), np.empty((self._matrix.units.n, 0))
        if (k := max(k, 3)) not in self._found:
            units = self._matrix.units
            tolerance = 1e-9 if units.random is None else 1e-3
            values, vectors = extreme_eigenpairs(
                self._matrix.plugin, units.n, k, crowded=True, tolerance=tolerance
            )
            n = min(k, int(np.sum(np.abs(values) > 1e-7 * abs(values[0]))))
            self._found[k] = values[:n], vectors[:, :n]
        return self._found[k]

    @cached_property
    def sum_of_squares(self) -> float:
        """tr(B²). The leading terms are exact, and only the rest is left to any random probes."""
        values, vectors = self._lanczos(3)
        rest, blocks = self._matrix.plus(-values, vectors), self._probes.blocks(Stream.SPECTRUM, 2)
        probed = sum(np.sum(rest.plugin(block) ** 2) for block in blocks)
        return float(values @ values + probed + self._hidden)

    def leading(self, k: int) -> Eigenpairs:
        """The first k, without any that are zero."""
        if k == 0:
            return Eigenpairs.none(self._matrix.units.n)
        values, vectors = self._lanczos(k)
        return Eigenpairs(values, vectors, values**2 / self.sum_of_squares).first(k)

    @cached_property
    def weak(self) -> Eigenpairs:
        """Those that have at least `WEAK_SHARE` of the sum of squares."""
        if not self._probes.are_exact and (found := self._subspace_iteration()) is not None:
            return found
        found = self.leading(3)
        if np.sum(found.shares >= WEAK_SHARE) == 3:
            found = self.leading(int(1 / WEAK_SHARE))
        return found.first(int(np.sum(found.shares >= WEAK_SHARE)))

    def _subspace_iteration(self) -> Eigenpairs | None:
        """`weak` by block subspace iteration from random signs (Halko, Martinsson and Tropp, 2011).

        The first product shows at once if no direction stands out, as is usual. The answer is None
        if there may be more weak directions than one block finds reliably.
        """
        matrix, none = self._matrix, Eigenpairs.none(self._matrix.units.n)
        image = matrix.plugin(self._probes.signs(Stream.WEAK_DIRECTIONS, 0, WIDTH**-0.5))
        sizes, turn = np.linalg.eigh(cross(image, image))
        if not sizes[-1] > _STANDS_OUT * sizes.mean():
            return none
        values, total = np.zeros(WIDTH), sizes.sum() + self._hidden
        for step in range(_MAX_STEPS):
            basis, before = image @ (turn / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))), values
            image = matrix.plugin(basis)
            values, rotation = np.linalg.eigh(cross(basis, image))
            order = np.argsort(-np.abs(values))
            values, rotation = values[order], rotation[:, order]
            if values[0] ** 2 < _REACHED[min(step, 2)] * WEAK_SHARE * total:
                return none
            large = values**2 > 0.2 * values[0] ** 2
            if np.all(np.abs(values - before)[large][:3] < 1e-3 * abs(values[0])):
                break
            sizes, turn = np.linalg.eigh(cross(image, image))
        probe = self._probes.signs(Stream.WEAK_DIRECTIONS, 1, WIDTH**-0.5)
        rest = matrix.plugin(probe - basis @ cross(basis, probe))
        shares = values**2 / (np.vdot(image, image) + np.vdot(rest, rest) + self._hidden)
        q = int(np.sum(shares >= WEAK_SHARE))
        return (
            Eigenpairs(values[:q], basis @ rotation[:, :q], shares[:q]) if q <= WIDTH // 2 else None
        )
