"""The sampling variance of a leave-out estimate, and its behaviour under weak identification."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.inference.leave_out_se import _weak_identification
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome, UnitSystem
from netreg.linalg.iterative._eigen import extreme_eigenpairs
from netreg.linalg.matrices._blocks import cross
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH

# A direction is weakly identified if it has this share of the squared eigenvalues (section 7.2).
WEAK_SHARE = 0.1
# One with that share lifts the largest of 16 probes above this multiple of their mean, but for a
# chance of under one in a thousand.
_STANDS_OUT, _MAX_TURNS = 1.15, 8
# After one turn, two and more, the probes have surely found this much of such a direction.
_REACHED = 0.0, 0.4, 0.7


class UnitNoise(Protocol):
    """An estimate of the covariance Σ of the units' errors."""

    def covariance(self, columns: Floats) -> Floats:
        """columns' Σ columns."""

    def quadratic(self, matrix: FormMatrix, plugin: float) -> float:
        """2 tr(CΣCΣ), by which `plugin`, 4y'CΣCy, exceeds the variance of y'Cy."""


class ResidualNoise:
    """Each cluster's covariance as the outer product of a vector of residuals.

    It assumes nothing of the dependence within a cluster, which is what leaving out a worker asks
    for. With standardized residuals it is unbiased if neighbouring errors have one variance, and
    with leave-out residuals it is conservative whatever the variances.
    """

    def __init__(self, system: UnitSystem, residuals: Floats) -> None:
        self._system, self._scores = system, system.by_cluster(residuals)

    def covariance(self, columns: Floats) -> Floats:
        sums = self._scores.T @ columns
        return sums.T @ sums

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._scores @ random_signs(rng, self._scores.shape[1])

    def quadratic(self, matrix: FormMatrix, plugin: float) -> float:
        scores = self._scores
        return 2 * sum(
            float(np.sum((scores.T @ (matrix @ (scores @ r))) ** 2))
            for r in self._system.probes(scores.shape[1])
        )


@dataclass(frozen=True)
class _Columns:
    """Vectors x in the units, held so that their inner products are ``left.T @ right``.

    Where B is XZAZX', the two are v and X'Xv for x = Xv, and a product with B takes one solve.
    Otherwise both are x.
    """

    matrix: FormMatrix
    left: Floats
    right: Floats

    @classmethod
    def probes(cls, matrix: FormMatrix, stream: int) -> "_Columns":
        system = matrix.system
        if matrix.multiply is not None:
            return cls(matrix, *system.solved_probe(stream))
        return cls(matrix, probe := next(system.probes(system.n, 1, stream)), probe)

    def image(self) -> "_Columns":
        if (matrix := self.matrix).multiply is None:
            return _Columns(matrix, image := matrix.plugin(self.left), image)
        right = matrix.multiply(self.left)
        return _Columns(matrix, matrix.system.solve(right), right)

    def inner(self, other: "_Columns") -> Floats:
        products = cross(self.left, other.right)
        return (products + products.T) / 2 if other is self else products

    def in_units(self, turn: Floats) -> Floats:
        """x @ turn."""
        left = self.left @ turn
        return left if self.matrix.multiply is None else self.matrix.system.design @ left


@dataclass
class Spectrum:
    """The leading eigenvalues of Ã, whose eigenvectors in the units are the weights wᵢ."""

    matrix: FormMatrix
    _found: tuple[Floats, Floats] | None = None
    _total: float | None = None
    _probed_share: float | None = None
    _deflated: dict[int, FormMatrix] = field(default_factory=dict)

    def leading(self, k: int) -> tuple[Floats, Floats]:
        """At most k: those that are zero are left out."""
        system = self.matrix.system
        if self._found is None or len(self._found[0]) < min(k, system.n):
            tolerance = 1e-9 if system.n < 100_000 else 1e-3
            self._found = extreme_eigenpairs(
                self.matrix.plugin, system.n, k, crowded=True, tolerance=tolerance
            )
        values, vectors = self._found
        n = min(k, int(np.sum(np.abs(values) > 1e-7 * abs(values[0]))))
        return values[:n], vectors[:, :n]

    @property
    def sum_of_squares(self) -> float:
        """tr(Ã²). The leading terms are exact, and only the rest is left to random probes."""
        if self._total is None:
            values, vectors = self.leading(3)
            system, rest = self.matrix.system, self.matrix.less(values, vectors)
            self._total = float(
                values @ values
                + sum(np.sum(rest.plugin(r) ** 2) for r in system.probes(system.n, 2))
            )
        return self._total

    def shares(self, k: int) -> Floats:
        total = self.sum_of_squares
        return self.leading(k)[0] ** 2 / total

    @cached_property
    def _weak(self) -> int | None:
        """From a block of probes, which shows at once if no direction stands out, and else turns
        toward those that do. None if there may be more of them than it can hold."""
        image = _Columns.probes(self.matrix, 11).image()
        sizes, turn = np.linalg.eigh(image.inner(image))
        if not sizes[-1] > _STANDS_OUT * sizes.mean():
            return 0
        values, total = np.zeros(WIDTH), sizes.sum()
        for turns in range(_MAX_TURNS):
            if turns:
                sizes, turn = np.linalg.eigh(image.inner(image))
            left = image.left @ (turn / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1])))
            basis, before = replace(image, left=left, right=left), values  # only `left` is read
            image = basis.image()
            values, turn = np.linalg.eigh(basis.inner(image))
            order = np.argsort(-np.abs(values))
            values, turn = values[order], turn[:, order]
            if values[0] ** 2 < _REACHED[min(turns, 2)] * WEAK_SHARE * total:
                return 0
            if np.all(
                np.abs(values - before)[values**2 > 0.2 * values[0] ** 2][:3]
                < 1e-3 * abs(values[0])
            ):
                break
        probe = _Columns.probes(self.matrix, 12)
        rest = replace(probe, left=probe.left - basis.left @ basis.inner(probe)).image()
        whole = np.vdot(image.left, image.right) + np.vdot(rest.left, rest.right)
        q = int(np.sum(values**2 >= WEAK_SHARE * whole))
        if 0 < q <= WIDTH // 2 and self._found is None:
            self._found = values[:q], basis.in_units(turn[:, :q])
        self._probed_share = float(values[0] ** 2 / whole)
        return q if q <= WIDTH // 2 else None

    def weak_directions(self) -> int:
        if not self.matrix.system.sums_exactly and self._weak is not None:
            return self._weak
        q = int(np.sum(self.shares(3) >= WEAK_SHARE))
        return q if q < 3 else int(np.sum(self.shares(10) >= WEAK_SHARE))

    def weakest_share(self) -> float:
        """That of the first weak direction, or zero if there is none."""
        if self.weak_directions() == 0:
            return 0.0
        return self._probed_share or float(self.shares(1)[0])

    def deflated(self, q: int) -> FormMatrix:
        if q not in self._deflated:
            self._deflated[q] = self.matrix.less(*self.leading(q)) if q else self.matrix
        return self._deflated[q]


@dataclass(frozen=True)
class Limit:
    """θ̂ ≈ Σ λ(b̂² − V[b̂]) + θ̂_q, with the covariance Σ_q of (b̂, θ̂_q) (KSS, section 6).

    `shift` is θ̂ − θ̂_q, and `quadratic` is the variance that θ̂_q would have with no effects.
    """

    eigenvalues: Floats
    b: Floats
    shift: float
    covariance: Floats
    quadratic: float = 0.0

    @classmethod
    def of(
        cls, spectrum: Spectrum, q: int, outcome: Outcome, noise: UnitNoise, bounded: bool = True
    ) -> "Limit":
        """Given b̂, θ̂_q varies at least as much as its quadratic part. If `bounded`, so does the
        estimate, which keeps Σ_q positive."""
        system = spectrum.matrix.system
        values, vectors = spectrum.leading(q) if q else (np.empty(0), np.empty((system.n, 0)))
        matrix = spectrum.deflated(q)
        covariance = noise.covariance(np.column_stack([vectors, 2 * matrix.gradient(outcome)]))
        quadratic = noise.quadratic(matrix, covariance[-1, -1])
        covariance[-1, -1] -= quadratic
        if bounded:
            joint = covariance[-1, :-1]
            explained = (
                joint @ np.linalg.pinv(covariance[:-1, :-1], hermitian=True) @ joint if q else 0
            )
            covariance[-1, -1] = max(covariance[-1, -1], explained + quadratic)
        b = outcome.values @ vectors
        if len(b) == 0:
            return cls(values, b, 0.0, covariance, quadratic)
        own = (system.by_cluster(outcome.values - outcome.constant).T @ vectors) * (
            system.by_cluster(system.leave_out @ outcome.resid).T @ vectors
        )
        return cls(values, b, float(values @ (b**2 - own.sum(axis=0))), covariance, quadratic)

    @classmethod
    def normal(cls, variance: float) -> "Limit":
        return cls(np.empty(0), np.empty(0), 0.0, np.array([[variance]]))

    def plus(self, variance: float) -> "Limit":
        """With an independent error in θ̂_q."""
        covariance = self.covariance.copy()
        covariance[-1, -1] += variance
        return replace(self, covariance=covariance)

    @property
    def is_positive(self) -> bool:
        return _is_positive(self.covariance)

    @property
    def error(self) -> float:
        return float(np.sqrt(self.covariance[-1, -1]))

    @property
    def is_degenerate(self) -> bool:
        return (
            not _is_positive(self.covariance[:-1, :-1])
            if len(self.b)
            else not self.covariance[-1, -1] > 0
        )

    @property
    def curvature(self) -> float:
        return (
            np.nan
            if self.is_degenerate
            else _weak_identification.curvature(self.eigenvalues, self.covariance)
        )

    def interval(self, estimate: float, alpha: float, tight: bool = False) -> tuple[float, float]:
        if self.is_degenerate:
            return np.nan, np.nan
        if len(self.b) == 0:
            half = _weak_identification.curved_critical_value(alpha, 0, 0.0) * self.error
            return estimate - half, estimate + half
        return _weak_identification.ellipsoid_range(
            self.eigenvalues, self.b, estimate - self.shift, self.covariance, alpha, tight
        )


def _is_positive(covariance: Floats) -> bool:
    variances = covariance.diagonal()
    return bool(
        (variances > 0).all()
        and np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > 1e-10
    )
