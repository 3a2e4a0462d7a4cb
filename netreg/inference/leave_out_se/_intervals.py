"""Intervals for a quadratic form with q weakly identified directions (KSS, section 7.1)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, special

from netreg._types import Floats

_POINTS, _PRIMES = 4096, (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)


def curved_critical_value(alpha: float, q: int, curvature: float) -> float:
    """The 1 − α quantile of √(χ²_q + (|Z| + 1/κ)²) − 1/κ (Andrews and Mikusheva, 2016)."""
    from scipy import integrate, optimize

    low, high = -special.ndtri(alpha / 2), np.sqrt(special.chdtri(q + 1, alpha))
    if q == 0 or curvature < 1e-7:
        return float(low)

    def shortfall(z: float) -> float:
        def density(t: float) -> float:
            return (
                np.sqrt(2 / np.pi)
                * np.exp(-t * t / 2)
                * special.chdtr(q, (z - t) * (z + t + 2 / curvature))
            )

        knee = [max(z - 10 * q * curvature, z / 2)]
        return integrate.quad(density, 0, z, points=knee, epsabs=1e-11)[0] - (1 - alpha)

    return float(optimize.brentq(shortfall, low - 1e-3, high + 1e-3, xtol=1e-10))


def _distances(bends: Floats, x: Floats, z: Floats) -> Floats:
    """From the points (x, z) to the surface z = Σ bends x², by bisection on the multiplier."""
    reach = np.abs(z - x**2 @ bends)
    low = np.maximum(-reach, -0.5 / bends.max()) if bends.max() > 0 else -reach
    high = np.minimum(reach, -0.5 / bends.min()) if bends.min() < 0 else reach
    for _ in range(18):
        middle = (low + high) / 2
        nearest = x / (1 + 2 * middle[:, None] * bends)
        is_low = nearest**2 @ bends - z > middle
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.sqrt(((nearest - x) ** 2).sum(axis=1) + middle**2)


def tight_critical_value(alpha: float, bends: Floats) -> float:
    """The quantile of the distance to the surface itself, at the worst of a grid of true values.

    Andrews and Mikusheva put a sphere in its place, which is safe on any surface, and on this one
    covers up to 99% for 95%. The points are those of a Kronecker sequence, and so fixed.
    """
    if (q := len(bends)) == 1 and abs(bends[0]) <= 0.5 and 0.04 <= alpha <= 0.1:
        return float(-special.ndtri(alpha / 2))  # where the worst is far out, and the curve flat
    bound = curved_critical_value(alpha, q, 2 * np.abs(bends).max())
    if alpha < 0.01 or q >= len(_PRIMES) or bound < 1.01 * -special.ndtri(alpha / 2):
        return bound
    steps = np.sqrt(_PRIMES[: q + 1])
    noise = special.ndtri((np.arange(_POINTS)[:, None] * steps + 0.5) % 1)
    axes = np.eye(q)[np.unique([bends.argmin(), bends.argmax()])]
    truths = np.vstack([np.zeros(q), *(length * axes for length in (0.75, 1.5, 3.0))])
    x = (truths[:, None] + noise[:, :q]).reshape(-1, q)
    z = ((truths**2 @ bends)[:, None] + noise[:, q]).ravel()
    worst = np.quantile(_distances(bends, x, z).reshape(len(truths), -1), 1 - alpha, axis=1).max()
    return float(np.clip(worst, -special.ndtri(alpha / 2), bound))


def _root(covariance: Floats) -> Floats:
    """A Cholesky factor that allows the last variable to be explained by the others."""
    root = np.zeros(covariance.shape)
    root[:-1, :-1] = linalg.cholesky(covariance[:-1, :-1], lower=True)
    root[-1, :-1] = linalg.solve_triangular(root[:-1, :-1], covariance[:-1, -1], lower=True)
    root[-1, -1] = np.sqrt(max(covariance[-1, -1] - root[-1] @ root[-1], 0.0))
    return root


def curvature(eigenvalues: Floats, covariance: Floats) -> float:
    """κ, from the covariance of (b̂₁, ..., b̂_q, θ̂_q)."""
    root = _root(covariance)
    bend = 2 * np.abs(np.linalg.eigvalsh(root[:-1, :-1].T * eigenvalues @ root[:-1, :-1])).max()
    return float(bend / root[-1, -1]) if root[-1, -1] > 0 else np.inf


def _maximum(hessian: Floats, slope: Floats, radius: float) -> float:
    """Of x'Hx + slope'x over a ball, by its dual, which is convex in one variable."""
    from scipy import optimize

    values, vectors = np.linalg.eigh(hessian)
    squares, floor = (vectors.T @ slope) ** 2, max(values[-1], 0.0)
    unit = np.sqrt(squares.sum()) / (2 * radius) + 1e-12 * np.abs(values).max()

    def dual(log_gap: float) -> float:
        gap = unit * np.exp(log_gap)
        return (floor + gap) * radius**2 + np.sum(squares / (floor - values + gap)) / 4

    return float(
        optimize.minimize_scalar(
            dual, bounds=(-30, 1), method="bounded", options={"xatol": 1e-9}
        ).fun
    )


def ellipsoid_range(
    eigenvalues: Floats,
    b: Floats,
    rest: float,
    covariance: Floats,
    alpha: float,
    tight: bool = False,
) -> tuple[float, float]:
    """The range of Σ λb² + θ_q over the confidence ellipsoid around (`b`, `rest`)."""
    radius, root = (
        curved_critical_value(alpha, len(b), curvature(eigenvalues, covariance)),
        _root(covariance),
    )
    if tight and root[-1, -1] > 0:
        bends = np.linalg.eigvalsh(root[:-1, :-1].T * eigenvalues @ root[:-1, :-1]) / root[-1, -1]
        radius = tight_critical_value(alpha, bends) if np.abs(bends).max() < 1e3 else radius
    hessian, slope = (
        root[:-1].T * eigenvalues @ root[:-1],
        np.append(2 * eigenvalues * b, 1.0) @ root,
    )
    centre = float(eigenvalues @ b**2 + rest)
    return centre - _maximum(-hessian, -slope, radius), centre + _maximum(hessian, slope, radius)


def _is_positive(covariance: Floats) -> bool:
    variances = covariance.diagonal()
    return bool(
        (variances > 0).all()
        and np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > 1e-10
    )


@dataclass(frozen=True)
class Limit:
    """The limiting distribution of an estimate (KSS, section 6), in which

        θ̂ = Σ λ (b̂² − V[b̂]) + θ̂_q,

    and the q weakly identified b̂ and the rest θ̂_q are jointly normal. With q = 0 it is normal.

    Attributes
    ----------
    covariance : (q + 1, q + 1)
        That of (b̂, θ̂_q).
    eigenvalues, b : (q,)
    shift
        θ̂ − θ̂_q.
    quadratic
        The variance that θ̂_q would have if all effects were zero.
    probe_error
        The standard deviation that random probes add to the variance of θ̂_q.
    """

    covariance: Floats
    eigenvalues: Floats = field(default_factory=lambda: np.empty(0))
    b: Floats = field(default_factory=lambda: np.empty(0))
    shift: float = 0.0
    quadratic: float = 0.0
    probe_error: float = 0.0

    @classmethod
    def normal(cls, variance: float, probe_error: float = 0.0) -> "Limit":
        return cls(np.array([[variance]]), probe_error=probe_error)

    def plus(self, variance: float) -> "Limit":
        """With an independent error in θ̂_q."""
        covariance = self.covariance.copy()
        covariance[-1, -1] += variance
        return replace(self, covariance=covariance)

    @property
    def variance(self) -> float:
        """That of θ̂_q."""
        return float(self.covariance[-1, -1])

    @property
    def is_positive(self) -> bool:
        return _is_positive(self.covariance)

    @property
    def is_degenerate(self) -> bool:
        return not (_is_positive(self.covariance[:-1, :-1]) if len(self.b) else self.variance > 0)

    @property
    def error(self) -> float:
        return np.nan if self.is_degenerate else float(np.sqrt(self.variance))

    @property
    def curvature(self) -> float:
        return np.nan if self.is_degenerate else curvature(self.eigenvalues, self.covariance)

    def interval(self, estimate: float, alpha: float, tight: bool = False) -> tuple[float, float]:
        """`tight` takes `tight_critical_value` in place of the paper's."""
        if self.is_degenerate:
            return np.nan, np.nan
        if len(self.b) == 0:
            half = curved_critical_value(alpha, 0, 0.0) * self.error
            return estimate - half, estimate + half
        rest = estimate - self.shift
        return ellipsoid_range(self.eigenvalues, self.b, rest, self.covariance, alpha, tight)
