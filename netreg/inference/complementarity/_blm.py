"""Least squares for aⱼ + bⱼαᵢ, which Crippa (2025, Theorem 3) identifies on a snowball."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._types import Bools, Floats, Ints

# The default length of the search, and its most where least squares is unlikely to have a solution.
_MAX_EVALUATIONS, _FEW_EVALUATIONS = 200, 20
# With fewer movers than this, noise often leaves a firm's slope without a finite best value.
FEW_MOVERS = 10
# A slope is near one, so with an error of this size it may well come out near zero, which sends
# its workers' abilities off to infinity.
_NOISY_SLOPE = 1 / 3
# Beyond this many matches, a search that has no end takes too long to wait for.
_LARGE = 10_000


class BLMLoss:
    """Least squares over matches. The parameters are α, then a, then b."""

    def __init__(self, matches: pd.DataFrame) -> None:
        self.worker, self.firm = matches["worker"].to_numpy(), matches["firm"].to_numpy()
        self.y = matches["outcome"].to_numpy()
        self.weight = (matches["weight"] / matches["nobs"]).to_numpy()
        self.n_workers, self.n_firms = self.worker.max() + 1, self.firm.max() + 1

    def split(self, theta: Floats) -> list[Floats]:
        return np.split(theta, [self.n_workers, self.n_workers + self.n_firms])

    def residuals(self, theta: Floats) -> Floats:
        alpha, a, b = self.split(theta)
        return np.sqrt(self.weight) * (a[self.firm] + b[self.firm] * alpha[self.worker] - self.y)

    def jacobian(self, theta: Floats) -> sparse.csr_matrix:
        alpha, _, b = self.split(theta)
        values = np.column_stack([b[self.firm], np.ones(len(self.y)), alpha[self.worker]])
        columns = np.column_stack(
            [self.worker, self.firm + self.n_workers, self.firm + self.n_workers + self.n_firms]
        )
        parts = (
            (values * np.sqrt(self.weight)[:, None]).ravel(),
            columns.ravel(),
            3 * np.arange(len(self.y) + 1),
        )
        return sparse.csr_matrix(parts, shape=(len(self.y), len(theta)))

    def fit_workers(self, a: Floats, b: Floats, use: Bools | bool = True) -> Floats:
        """Each worker's α given the firms, and NaN where the matches in `use` say nothing."""
        slope = self.weight * use * b[self.firm]
        sums = np.bincount(self.worker, slope * (self.y - a[self.firm]), self.n_workers)
        mass = np.bincount(self.worker, slope * b[self.firm], self.n_workers)
        return np.divide(sums, mass, out=np.full(self.n_workers, np.nan), where=mass > 1e-18)

    def fit_firms(self, alpha: Floats) -> tuple[Floats, Floats]:
        """Each firm's line through its workers of known α, and NaN where they do not differ."""
        x, weight = np.nan_to_num(alpha)[self.worker], self.weight * ~np.isnan(alpha)[self.worker]
        mass = np.maximum(np.bincount(self.firm, weight, self.n_firms), 1e-300)

        def mean(values: Floats) -> Floats:
            return np.bincount(self.firm, weight * values, self.n_firms) / mass

        deviation = x - mean(x)[self.firm]
        spread = mean(deviation**2)
        b = np.divide(
            mean(deviation * self.y),
            spread,
            out=np.full(self.n_firms, np.nan),
            where=spread > 1e-16 * mean(x**2),
        )
        return mean(self.y) - b * mean(x), b

    def snowball(self, seed: int) -> Floats:
        """Spread from the seed as in the proof of Theorem 3. Exact if there is no noise, and NaN
        at firms that only equal workers reach."""
        a, b, known = np.zeros(self.n_firms), np.ones(self.n_firms), np.arange(self.n_firms) == seed
        while True:
            alpha = self.fit_workers(a, b, known[self.firm])
            lines = self.fit_firms(alpha)
            new = ~known & ~np.isnan(lines[1])
            if not new.any():
                return np.concatenate(
                    [alpha, np.where(known, a, np.nan), np.where(known, b, np.nan)]
                )
            a[new], b[new], known[new] = lines[0][new], lines[1][new], True


@dataclass(frozen=True)
class Lines:
    """Each worker's α, and each firm's intercept a and slope b."""

    alpha: Floats
    a: Floats
    b: Floats
    converged: bool = True
    evaluations: int = 0

    def value(self, worker: Ints, firm: Ints) -> Floats:
        slope = self.b[firm]
        return self.a[firm] + np.where(np.abs(slope) > 1e-8, slope * self.alpha[worker], 0.0)


def spread_from(matches: pd.DataFrame, seed: int) -> Lines:
    loss = BLMLoss(matches)
    alpha, a, b = loss.split(loss.snowball(seed))
    return Lines(alpha, a, b)


def thin_share(matches: pd.DataFrame, spread: Lines) -> float:
    """The share of firms with few movers; zero if the lines from the snowball fit exactly."""
    worker, firm = matches["worker"].to_numpy(), matches["firm"].to_numpy()
    if (
        np.abs(matches["outcome"] - spread.value(worker, firm)).max()
        <= 1e-6 * matches["outcome"].std()
    ):
        return 0.0
    return float(np.mean(np.bincount(firm, matches.duplicated("worker", keep=False)) < FEW_MOVERS))


def noisy_share(matches: pd.DataFrame, workers: Floats) -> float:
    """The share of firms whose slope on these additive effects is mostly noise; zero if the
    matches are so few that the search itself can tell."""
    moving = matches[matches.duplicated("worker", keep=False)]
    if len(moving) <= _LARGE:
        return 0.0
    loss = BLMLoss(moving)
    alpha = workers[: loss.n_workers]
    for _ in range(3):
        a, b = np.nan_to_num(loss.fit_firms(alpha))
        alpha = np.nan_to_num(loss.fit_workers(a, b))
    df_resid = len(moving) - moving["worker"].nunique() - 2 * loss.n_firms
    variance = np.sum(loss.residuals(np.r_[alpha, a, b]) ** 2) / max(df_resid, 1)
    mass, first, second = (
        np.bincount(loss.firm, loss.weight * workers[loss.worker] ** k) for k in range(3)
    )
    return float(np.mean(variance > _NOISY_SLOPE**2 * (second - first**2 / mass)))


def default_evaluations(matches: pd.DataFrame, is_doubtful: bool) -> int:
    """How often to evaluate the loss at most. A search that is unlikely to end is kept short."""
    if not is_doubtful:
        return _MAX_EVALUATIONS
    moving = int(matches.duplicated("worker", keep=False).sum())
    return int(np.clip(_FEW_EVALUATIONS * _LARGE // moving, 3, _FEW_EVALUATIONS))


def fit_lines(
    matches: pd.DataFrame, spread: Lines, workers: Floats, firms: Floats, max_evaluations: int
) -> Lines:
    """Minimize Σ wᵢⱼ(yᵢⱼ − aⱼ − bⱼαᵢ)² over matches, by a trust-region Gauss-Newton method.

    The search starts from the snowball, or from these additive effects if they fit better. Over
    rows, a has mean zero and b has mean one.
    """
    from scipy.optimize import least_squares

    # A stayer is fitted exactly whatever the firm's line, so only movers enter the search.
    everyone, moving = BLMLoss(matches), matches.duplicated("worker", keep=False)
    kept, codes = np.unique(matches["worker"][moving], return_inverse=True)
    movers = BLMLoss(matches[moving].assign(worker=codes))
    starts = [
        np.r_[np.nan_to_num(spread.alpha[kept]), spread.a, spread.b],
        np.r_[workers[kept], firms, np.ones(len(firms))],
    ]
    found = least_squares(
        movers.residuals,
        min(starts, key=lambda theta: np.sum(movers.residuals(theta) ** 2)),
        movers.jacobian,
        x_scale="jac",
        max_nfev=max_evaluations,
        ftol=1e-12,
        xtol=1e-12,
        gtol=1e-12,
        tr_options={"atol": 1e-10, "btol": 1e-10, "maxiter": 300},
    )
    _, a, b = movers.split(found.x)
    size = np.bincount(everyone.firm, matches["weight"])
    b = b / np.average(b, weights=size)
    a = a - b * np.average(a, weights=size)
    return Lines(everyone.fit_workers(a, b), a, b, found.status > 0, int(found.nfev))
