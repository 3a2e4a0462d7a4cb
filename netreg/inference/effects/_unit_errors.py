"""Standard errors of linear combinations of effects, on a leave-out design."""

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.regression._normalization import Normalization
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.randomized._functionals import Functionals, variances
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# The leave-out variance serves if its own relative variance is below the first number. Above the
# second times the variance from a level's own links, other links matter, whose noise that ignores.
_STEADY, _LOCAL = 1 / 12, 3.0


class UnitErrors:
    """The variances of one term's effects, under two estimates of the units' covariance Σ.

    `left_out` is that of KSS (7) and Remark 3, which is unbiased whatever the variances, but noisy
    where it rests on few units. `modelled` is from the variance model, which also stands in for the
    clusters that cannot be left out. Both are by pair.

    Parameters
    ----------
    sampling
    name
        That of the term.
    known
        Whether subtracted controls are taken as known, so that their noise does not count.
    """

    def __init__(self, sampling: Sampling, name: str, known: bool = False) -> None:
        self.sampling, self._design, self._units = sampling, sampling.design, sampling.units
        data, subtracted = sampling.design.data, sampling.design.subtracted
        self.model = EffectModel(Normalization(data), sampling.design.fit)
        self.term: Term = data.term(name)
        self._controls = None if known or subtracted is None else subtracted.noise
        self._is_first = self.term.is_intercept and self.term is data.sides[0]

    @cached_property
    def modelled(self) -> Floats:
        return self.sampling.variances.by_pair(self._units)

    @cached_property
    def _centred(self) -> Floats:
        """The y − ȳ of KSS (1), with any subtracted controls put back, as in the joint design.

        Either outcome gives an unbiased variance. But the net one depends on how the controls are
        written: a trend in calendar years moves each cohort's effects apart, and adds much noise.
        """
        design = self._design
        known = design.observations.controls if design.panel is None else design.panel.controls
        if known is None:
            return design.outcome.centred
        return design.centred(design.data.endog + known)

    @cached_property
    def left_out(self) -> Floats:
        units, outcome = self._units, self._design.outcome
        own = units.clusters.outer(self._centred, units.leave_out @ outcome.resid)
        own[units.clusters.diagonal[units.n - len(outcome.of_stayers) :]] = outcome.of_stayers
        stuck = self._design.stuck(units)
        return np.where(stuck[units.clusters.left], self.modelled, own) if stuck.any() else own

    @property
    def conservative(self) -> Floats:
        """The squared errors of prediction, as in HC3. Stayers keep their `left_out` variance."""
        units, error = self._units, self._units.leave_out @ self._design.outcome.resid
        squares = units.clusters.outer(error, error)
        last = units.clusters.diagonal[units.n - self._design.n_stayers :]
        squares[last] = np.abs(self.left_out[last])
        return squares

    @cached_property
    def _df(self) -> Floats:
        """By unit, the degrees of freedom behind its leave-out variance."""
        df = np.ones(self._units.n)
        if self._design.panel is not None:
            df[len(df) - self._design.n_stayers :] = np.maximum(self._design.panel.stayers.df, 1)
        return df

    @cached_property
    def of_stayers(self) -> Floats:
        """By level, the variance of a match effect that its own effect absorbs."""
        if not self._is_first:
            return np.zeros(self.term.size)
        return group_mean(self.term.codes, self.sampling.variances.absorbed, None, self.term.size)

    def influence(self, weights: sparse.csr_array) -> Floats:
        """Units × contrasts: the h for which each row of `weights` on the effects errs by h'ε."""
        by_row = self.model.influence(self.model.contrasts(self.term, weights))
        return by_row * np.sqrt(self._design.weights)[:, None]

    def covariance(self, influence: Floats, by_pair: Floats) -> Floats:
        """That of the contrasts with this `influence`."""
        sampling, design = self.sampling, self._design
        found = influence.T @ (self._units.clusters.matrix(by_pair) @ influence)
        if self.of_stayers.any():
            job, loads = sampling.variances.facts.job, design.weights * sampling.variances.absorbed
            sums = sparse.csr_array((np.sqrt(loads), (job, np.arange(len(job))))) @ influence
            found += sums.T @ sums
        if self._controls is not None:
            gradient = self._controls.gradient(influence, design.data.absorbs_intercept, True)
            found += self._controls.covariance(gradient, self._units, sampling.errors)
        return found

    def relative_noise(self, influence: Floats) -> float:
        """The largest relative standard deviation of the `left_out` variance of a contrast. It
        comes from the products of each cluster's outcome, effects and all, with its error."""
        units, clusters = self._units, self._units.clusters
        signal = clusters.sums(self._centred) @ influence
        moved, last = units.leave_out @ influence, slice(units.n - self._design.n_stayers, None)
        moved[last] = influence[last] / self._df[last, None]
        modelled = clusters.matrix(self.modelled) @ influence
        noise = np.sum(signal**2 * (clusters.sums(np.ones(units.n)) @ (moved * modelled)), axis=0)
        total = np.sum(influence * modelled, axis=0)
        return float(np.max(np.sqrt(np.abs(noise)) / np.maximum(total, 1e-300), initial=0.0))

    @cached_property
    def _of_controls(self) -> Floats:
        """By level, what the noise of subtracted controls adds to the variance of its effect."""
        total, noise = np.zeros(self.term.size), self._controls
        if noise is None:
            return total
        units, centred = self._units, self._design.data.absorbs_intercept
        functionals = self.model.functionals(self.term, np.arange(self.term.size))
        for span in spans(noise.inverse.root.shape[1], WIDTH):
            first, second = (
                functionals.dot(units.coefficients(noise.outcomes(factor, centred, True)))
                for factor in noise.factors(span, units, self.sampling.errors)
            )
            total += np.sum(first * second, axis=1)
        return np.maximum(total, 0)

    def variances(self, levels: Ints, by_pair: Floats) -> tuple[Floats, Floats]:
        """Of the normalized effect at each of these levels; and the simulation error of that."""
        units, functionals = self._units, self.model.functionals(self.term, levels)
        algorithm = self.sampling.algorithm
        value, error = variances(units.solver, functionals, algorithm, units.meat(by_pair))
        if units.basis.shape[1]:
            value += self._of_covariates(functionals, by_pair)
        return value + (self.of_stayers + self._of_controls)[levels], error

    def _of_covariates(self, functionals: Functionals, by_pair: Floats) -> Floats:
        units, moved = self._units, functionals.dot(self.model.loadings())
        image = units.clusters.matrix(by_pair) @ units.basis
        crossed = functionals.dot(units.solver.solve(units.sums(image)))
        return ((moved @ (units.basis.T @ image) - 2 * crossed) * moved).sum(axis=1)

    @cached_property
    def local(self) -> tuple[Floats, Bools]:
        """By level: the variance of its effect if its partners' were known, and whether its links
        are so many that the leave-out estimate of that is steady."""
        design, clusters, term = self._design, self._units.clusters, self.term
        data, root, share = design.data, np.sqrt(design.weights), np.ones(design.data.nobs)
        y = self._centred / root
        if len(data.sides) == 2 and term.group == data.focal.group:
            # A worker's own level cancels between two matches, and less so among more.
            worker, share = data.sides[0], self.sampling.variances.facts.visible
            own, level = (
                group_mean(worker.codes, v, data.weights, worker.size) for v in (1 - share, y)
            )
            y = y - (level * np.minimum(2 * own, 1))[worker.codes]
        scale = root * np.sqrt(share)
        loads = sparse.csr_array(term.incidence() * scale[:, None])
        together = sparse.csr_array(clusters.sums(np.ones(len(y))))
        by_cluster = together @ loads.multiply(clusters.matrix(self.modelled) @ loads)
        signal = (together @ (loads * (y * scale)[:, None])).power(2)
        usable = together @ (1.0 * design.stuck(self._units)) == 0
        df = group_mean(clusters.label, self._df, None, len(usable))
        total, degree = by_cluster.T @ (1.0 * usable), loads.power(2).sum(axis=0)
        noise = by_cluster.multiply(2 * by_cluster + signal).T @ (usable / df)
        variance = by_cluster.sum(axis=0) / np.maximum(degree, 1e-150) ** 2
        return variance, (noise < _STEADY * total**2) & (total > 0)

    def beyond_model(self) -> Bools:
        """The focal levels too small for the model to reach, where variances rise as size falls."""
        if self.term is not self._design.data.focal:
            return np.zeros(self.term.size, bool)
        sizes = np.log(np.maximum(self._design.firm_rows, 1))
        return sizes < self.sampling.variances.smallest_reached

    @staticmethod
    def is_local(modelled: Floats, local: Floats) -> Bools:
        return modelled <= _LOCAL * local
