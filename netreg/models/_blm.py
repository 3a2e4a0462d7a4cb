"""The BLM model, aⱼ + bⱼαᵢ, with no grouping. It uses netreg's public names alone."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

import netreg as nr

Array = NDArray[np.float64]
_MAX_EVALUATIONS = 200


class _Problem:
    """Least squares over matches. The parameters are α, then a, then b."""

    def __init__(self, matches: pd.DataFrame) -> None:
        self.worker, self.firm = matches["worker"].to_numpy(), matches["firm"].to_numpy()
        self.y = matches["outcome"].to_numpy()
        self.weight = (matches["weight"] / matches["nobs"]).to_numpy()
        self.n_workers, self.n_firms = self.worker.max() + 1, self.firm.max() + 1

    def split(self, theta: Array) -> list[Array]:
        return np.split(theta, [self.n_workers, self.n_workers + self.n_firms])

    def residuals(self, theta: Array) -> Array:
        alpha, a, b = self.split(theta)
        return np.sqrt(self.weight) * (a[self.firm] + b[self.firm] * alpha[self.worker] - self.y)

    def jacobian(self, theta: Array) -> sparse.csr_matrix:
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

    def fit_workers(self, a: Array, b: Array, use: Any = True) -> Array:
        """Each worker's α given the firms, and NaN where the matches in `use` say nothing."""
        slope = self.weight * use * b[self.firm]
        sums = np.bincount(self.worker, slope * (self.y - a[self.firm]), self.n_workers)
        mass = np.bincount(self.worker, slope * b[self.firm], self.n_workers)
        return np.divide(sums, mass, out=np.full(self.n_workers, np.nan), where=mass > 1e-18)

    def fit_firms(self, alpha: Array) -> tuple[Array, Array]:
        """Each firm's line through its workers of known α, and NaN where they do not differ."""
        x, weight = np.nan_to_num(alpha)[self.worker], self.weight * ~np.isnan(alpha)[self.worker]
        mass = np.maximum(np.bincount(self.firm, weight, self.n_firms), 1e-300)

        def mean(values: Array) -> Array:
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

    def snowball(self, seed: int) -> Array:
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


class BLM(nr.MatchModel):
    """Outcomes aⱼ + bⱼαᵢ: each firm has its own intercept and its own return to ability.

    It is fitted on the largest snowball, where Crippa (2025, Theorem 3) shows that it is
    identified. The estimator, least squares on match means, is netreg's own. It is consistent
    only as workers and firms each gain many matches, and has no standard errors.

    See `Model` for the parameters.
    """

    def fit(self) -> "BLMResults":
        from scipy.optimize import least_squares

        worker, firm = self.design.terms[:2]
        snowball = self.network.snowball()
        if len(snowball) < 2:
            raise nr.InputError(
                f"No two {firm} levels share two {worker} levels, so no snowball grows beyond its "
                "seed. The graph supports TWFE, and Seriation as a partial order; see "
                "network.identification()."
            )
        model = self.subset(
            self.design.levels[firm].isin(snowball.index)[self.design.codes[firm]],
            "outside the snowball",
        )
        seed = snowball.idxmin()
        reached = _spread_from(model, seed)[2]
        if np.isnan(reached).any():
            model = model.subset(
                ~np.isnan(reached)[model.design.codes[firm]], "reached only by equal workers"
            )
        matches = model.matches()
        everyone, moving = _Problem(matches), matches.duplicated("worker", keep=False)
        if not moving.any():
            raise nr.InputError(
                f"The {worker} levels that link firms have equal outcomes, so no slope is "
                "identified."
            )

        # A stayer is fitted exactly whatever the firm's line, so only movers enter the search.
        kept, codes = np.unique(matches["worker"][moving], return_inverse=True)
        movers = _Problem(matches[moving].assign(worker=codes))
        alpha, a, b = _spread_from(model, seed)
        additive = model.solver.effects(model.net_endog)
        starts = [
            np.r_[np.nan_to_num(alpha[kept]), a, b],
            np.r_[additive[worker].to_numpy()[kept], additive[firm], np.ones(len(b))],
        ]
        start = min(starts, key=lambda theta: np.sum(movers.residuals(theta) ** 2))
        tolerances = {
            "ftol": 1e-12,
            "xtol": 1e-12,
            "gtol": 1e-12,
            "tr_options": {"atol": 1e-10, "btol": 1e-10, "maxiter": 300},
        }
        found = least_squares(
            movers.residuals,
            start,
            movers.jacobian,
            x_scale="jac",
            max_nfev=_MAX_EVALUATIONS,
            **tolerances,
        )
        _, a, b = movers.split(found.x)
        size = np.bincount(everyone.firm, matches["weight"])
        b = b / np.average(b, weights=size)
        a = a - b * np.average(a, weights=size)
        return BLMResults(model, everyone.fit_workers(a, b), a, b, converged=found.status > 0)


def _spread_from(model: BLM, seed: Any) -> list[Array]:
    problem = _Problem(model.matches())
    return problem.split(problem.snowball(model.design.levels[model.design.focal].get_loc(seed)))


class BLMResults(nr.Results):
    """The results of `BLM.fit`.

    `effects` has α under the first term, a under the second, and b under ``"firm[worker]"``.
    Over observations, a has mean zero and b has mean one.

    Attributes
    ----------
    converged : bool
    """

    model: BLM

    def __init__(self, model: BLM, alpha: Array, a: Array, b: Array, converged: bool) -> None:
        self._lines, self.converged = (alpha, a, b), converged
        design = model.design
        worker, firm = design.terms[:2]
        notes = [
            "Least squares on match means. The effects include estimation noise, and have no "
            "standard errors."
        ]
        if not converged:
            notes.append(
                "The BLM fit did not converge: with few movers a firm, noise can drive slopes to "
                "zero or infinity."
            )
        if np.isnan(alpha).any():
            notes.append(
                f"{np.isnan(alpha).sum():,} effects of {worker} are NaN: their firms have a slope "
                "of zero."
            )
        for note in notes[1:]:
            warnings.warn(note, nr.NetregWarning, stacklevel=3)
        slopes = pd.Series(b, design.levels[firm], name=f"{firm}[{worker}]")
        fitted = (
            self._value(design.codes[worker], design.codes[firm]) + model.endog - model.net_endog
        )
        effects = {worker: alpha, firm: a, slopes.name: slopes}
        super().__init__(
            model, effects=effects, fittedvalues=fitted, info={"Converged": converged}, notes=notes
        )

    def _value(self, worker: Any, firm: Any) -> Array:
        alpha, a, b = self._lines
        return a[firm] + np.where(np.abs(b[firm]) > 1e-8, b[firm] * alpha[worker], 0.0)

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict for new rows. NaN, with a warning, for ids outside the snowball."""
        if newdata is None:
            return self.fittedvalues
        rows = self.model.match_rows(newdata)
        return (rows["controls"] + self._value(rows["worker"], rows["firm"])).rename("predicted")
