"""Three estimators of the Tukey interaction, each with the covariates: from one packing of
four-cycles, from all of them, and from the additive model's residuals. All centre the outcome."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.selection._selection import matches_of
from netreg.inference.complementarity._cycle_pool import CyclePool
from netreg.inference.complementarity._labels import centred_ranks, pooled_labels, stayer_means
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._moment import WEAK_BELOW, Moment
from netreg.inference.complementarity._productivities import match_solver
from netreg.inference.regression._least_squares import LeastSquares, cross_product
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.randomized._leverage import SATURATED, unit_leverages

_MAX_STEPS = 30


@dataclass(frozen=True)
class Covariates:
    """In these `units`: their match means, and their cross products within matches, with each
    other and with the additive residuals, which have this `variance` there."""

    additive: LeastSquares
    units: Floats
    by_match: Floats
    gram: Floats
    score: Floats
    variance: float

    @classmethod
    def of(
        cls,
        data: CodedRows,
        fit: LeastSquares,
        nobs: int,
        means: Callable[[LeastSquares], MatchMeans],
    ) -> "Covariates":
        matches, of_row = means(fit), matches_of(data).of_row
        units = (
            np.linalg.norm(fit.root, axis=1)
            * np.sqrt(matches.weight.sum())
            * (matches.outcome.std() or 1)
        )
        steps = (matches.outcome - means(fit.moved(step)).outcome for step in np.diag(units))
        within, n = np.column_stack([fit.within * units, fit.resid]), int(of_row.max()) + 1
        for column in within.T:
            column -= group_mean(of_row, column, data.weights, n)[of_row]
        products = cross_product(within, data.weights)
        variance = products[-1, -1] / max(nobs - len(matches), 1)
        return cls(
            fit,
            units,
            np.column_stack(list(steps)),
            products[:-1, :-1],
            products[-1, :-1],
            variance,
        )


@dataclass(frozen=True)
class Interaction:
    """The moment of the centred outcome; and the fit of the controls, if it differs from the
    additive one."""

    moment: Moment
    controls: LeastSquares | None = None


class Estimators:
    """`matches` are net of the additive controls, and `scores` has the instruments by side."""

    def __init__(
        self,
        matches: MatchMeans,
        covariates: Covariates | None,
        scores: dict[int, Floats],
        names: list[str],
    ) -> None:
        self.level = float(np.average(matches.by_weight.outcome, weights=matches.weight))
        self.matches = matches.shifted(-self.level)
        self._covariates, self.scores, self._names = covariates, scores, names

    def _with_covariates(self, pool: CyclePool, label: Floats) -> Interaction:
        """An interaction spoils neither the covariates' moments within matches, nor the cycles'
        with the covariates as labels. Those are solved with β, and projected out of its moment."""
        y, known = self.matches.outcome, self._covariates
        if known is None:
            return Interaction(pool.moment(label, y))
        x, weight = known.by_match, np.mean((self.matches.weight / self.matches.rows)[pool.first])
        changes = x[pool.first] - x[pool.second]
        labels = np.array([q - pool.means(q) for q in (label, *(changes.T * weight / 2))])
        beta, change, is_strong = 0.0, np.zeros(x.shape[1]), None
        for _ in range(_MAX_STEPS):
            net = y - x @ change
            bends = np.column_stack([pool.crossed(c, net) + pool.crossed(net, c) for c in x.T])
            slopes = labels @ (changes + beta * bends)
            inverse = np.linalg.pinv(slopes[1:] + known.gram, 1e-9)
            resid = pool.ends(net)[0] + beta * pool.crossed(net, net)
            step = inverse @ (labels[1:] @ resid + known.score - known.gram @ change)
            change, mix = change + step, slopes[0] @ inverse
            moment = pool.moment(labels[0] - mix @ labels[1:], y - x @ change)
            moment.total[0] -= mix @ (known.score - known.gram @ change)
            moment.covariance[0, 0] += known.variance * mix @ known.gram @ mix
            # A weakly identified β would only add noise to the covariates, so it is taken as zero.
            is_strong = moment.strength >= WEAK_BELOW if is_strong is None else is_strong
            previous, beta = beta, moment.estimate if is_strong else 0.0
            if not max(np.abs(step).max(), abs(beta - previous) * y.std()) > 1e-11:
                break
        return Interaction(moment, known.additive.moved(change * known.units))

    def packed(self, cycles: Ints) -> Interaction:
        return self._with_covariates(CyclePool.packed(cycles), np.tile([1.0, -1.0], len(cycles)))

    @cached_property
    def _pooled(self) -> tuple[Interaction, list[int]]:
        pool, matches = CyclePool.everything(self.matches), self.matches
        firms = matches.firm[np.append(pool.first, pool.second)]
        counts = [pool.n_cycles, len(np.unique(pool.owner)), len(np.unique(firms))]
        return self._with_covariates(pool, pooled_labels(pool, matches, self.scores)), counts

    @property
    def pooled(self) -> Interaction:
        return self._pooled[0]

    @property
    def pooled_counts(self) -> list[int]:
        """Of the cycles, and of the workers and firms on them."""
        return self._pooled[1]

    def _product_of_labels(self) -> Floats:
        matches = self.matches
        firm = self.scores[1] if 1 in self.scores else stayer_means(matches)
        if 0 not in self.scores or np.isnan(firm).all():
            raise InputError(
                f"The score test needs an instrument for {self._names[0 in self.scores]}, since "
                "every mover's outcomes enter it."
            )
        ranks = centred_ranks(matches, 0, self.scores[0]), centred_ranks(matches, 1, firm)
        return (ranks[0][matches.worker] * ranks[1][matches.firm])[matches.moving]

    @cached_property
    def score(self) -> Interaction:
        """The labels' product as an instrument for that of the additive effects, with leave-out
        errors. Those effects are the model's own to first order in β."""
        product, movers = self._product_of_labels(), self.matches.of_movers()[0]
        weights = movers.weight / movers.rows
        solver, root = match_solver(movers, weights), np.sqrt(weights)
        columns = np.column_stack([movers.outcome, product])
        if self._covariates is not None:
            columns = np.hstack([columns, self._covariates.by_match[self.matches.moving]])
        design = solver.rows.tocsr()
        effects = solver.solve(design.T @ (columns * weights[:, None]))
        resid = (columns - design @ effects) * root[:, None]
        basis, sizes, _ = np.linalg.svd(resid[:, 2:], full_matrices=False)
        basis = basis[:, sizes > 1e-7 * np.linalg.norm(root * movers.outcome)]
        error, label = (resid[:, :2] - basis @ (basis.T @ resid[:, :2])).T
        label *= np.linalg.norm(label) > 1e-7 * np.linalg.norm(root * product)
        rest = 1 - unit_leverages(solver, Algorithm(), weights) * weights - (basis**2).sum(axis=1)
        left_out = error * (rest > SATURATED) / np.maximum(rest, SATURATED)
        alpha, psi = (effects[codes, 0] for codes in solver.rows.columns.T)
        slopes = [
            group_sum(own, root * label * other, int(own.max()) + 1)
            for own, other in zip(movers.sides, (psi, alpha))
        ]
        influence = np.array(
            [label, -root * (design @ solver.solve(np.concatenate(slopes)[:, None]))[:, 0]]
        )
        covariance = influence * (error * left_out) @ influence.T
        centred = root * (movers.outcome - np.average(movers.outcome, weights=weights))
        if (
            covariance[0, 0] > 0
        ):  # the leave-out variance is noisy under heavy tails: HC2 is its floor
            unit = np.sqrt([max(label**2 @ (centred * left_out) / covariance[0, 0], 1.0), 1.0])
            covariance *= np.outer(unit, unit)
        total = np.array([label @ error, -(root * label) @ (alpha * psi)])
        return Interaction(Moment(total, covariance, len(movers)))
