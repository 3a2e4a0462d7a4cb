"""Errors of linear combinations of effects, when what is left out may be more than a row."""

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.randomized._functionals import variances

# The leave-out variance serves if its own relative variance is below the first. Above the second
# times the variance from a level's own links, other links matter, whose noise that does not gauge.
_STEADY, _LOCAL = 1 / 12, 3.0


class UnitErrors:
    """Two estimates of the units' covariance Σ, by its entries within the clusters.

    `left_out` is that of KSS (7) and Remark 3, which is unbiased whatever the variances, but noisy
    where it rests on few units. `modelled` is from the variance model, which also stands in for the
    clusters that cannot be left out.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self._system = sampling, sampling.system

    @cached_property
    def modelled(self) -> Floats:
        return self.sampling.variances.by_pair()

    @cached_property
    def left_out(self) -> Floats:
        system, outcome = self._system, self.sampling.outcome
        y, error = outcome.values - outcome.constant, system.leave_out @ outcome.resid
        left, right = system.clusters.left, system.clusters.right
        own = (y[left] * error[right] + y[right] * error[left]) / 2
        return (
            np.where(system.saturated[left], self.modelled, own) if system.saturated.any() else own
        )

    def _absorbs_matches(self, term: Term) -> bool:
        is_first = term.is_intercept and term.name == self.sampling.data.sides[0].name
        return is_first and bool(self.sampling.facts.absorbed.any())

    def of_stayers(self, term: Term) -> Floats:
        """By level, the variance of a match effect that its own effect absorbs."""
        sampling = self.sampling
        if not self._absorbs_matches(term):
            return np.zeros(term.size)
        return group_mean(
            term.codes[sampling.row], sampling.variances.of_stayers(), None, term.size
        )

    def covariance(self, term: Term, influence: Floats, by_pair: Floats) -> Floats:
        """Of H'Wε, for H by row."""
        sampling = self.sampling
        by_unit = sampling.by_unit(influence)
        found = by_unit.T @ (self._system.block_matrix(by_pair) @ by_unit)
        if self._absorbs_matches(term):
            model = sampling.variances
            sums = model.loads.T @ (by_unit * sampling.facts.absorbed[:, None])
            found += sums.T @ (sums * model.tau[:, None])
        return found + sampling.within_units(influence)

    def relative_noise(self, by_unit: Floats) -> float:
        """The largest relative standard deviation of the `left_out` variance of a column. It comes
        from the products of each cluster's outcome, effects and all, with its error."""
        system, outcome = self._system, self.sampling.outcome
        signal = system.by_cluster(outcome.values - outcome.constant).T @ by_unit
        moved = system.leave_out @ by_unit
        together, model = system.by_cluster(np.ones(system.n)).T, system.block_matrix(self.modelled)
        noise = np.sum(signal**2 * (together @ (moved * (model @ by_unit))), axis=0)
        total = np.sum(by_unit * (model @ by_unit), axis=0)
        return float(np.max(np.sqrt(np.abs(noise)) / np.maximum(total, 1e-300), initial=0.0))

    def variances(
        self, model: EffectModel, term: Term, levels: Ints, by_pair: Floats, algorithm: Algorithm
    ) -> tuple[Floats, Floats]:
        """Of each normalized effect of a model with the sampling's design; and the random error."""
        system, functionals = self._system, model.functionals(term, levels)
        value, error = variances(system.solver, functionals, algorithm, system.meat(by_pair))
        if system.basis.shape[1]:
            moved, image = (
                functionals.dot(model.loadings()),
                system.block_matrix(by_pair) @ system.basis,
            )
            crossed = functionals.dot(system.solver.solve(system.sums(image)))
            value += ((moved @ (system.basis.T @ image) - 2 * crossed) * moved).sum(axis=1)
        return value + self.of_stayers(term)[levels], error

    def local(self, term: Term) -> tuple[Floats, Bools]:
        """By level: the variance of its effect if its partners' were known, and whether its links
        are so many that the leave-out estimate of that is steady."""
        sampling, system = self.sampling, self._system
        data, facts, root = sampling.data, sampling.facts, np.sqrt(sampling.weight)
        y, share = (sampling.outcome.values - sampling.outcome.constant) / root, np.ones(system.n)
        if len(data.sides) == 2 and term.group == data.focal.group:
            # A worker's own level cancels between two matches, and less so among more.
            worker, size = data.sides[0].codes[sampling.row], data.sides[0].size
            matches = 1 / np.maximum(
                group_mean(worker, 1 - facts.visible, sampling.weight, size), 1e-9
            )
            y = (
                y
                - (group_mean(worker, y, sampling.weight, size) * np.minimum(2 / matches, 1))[
                    worker
                ]
            )
            share = facts.visible
        rows = term.incidence()[sampling.row]
        loads = sparse.csr_array(rows * (root * np.sqrt(share))[:, None])
        together = sparse.csr_array(system.by_cluster(np.ones(system.n)).T)
        own = together @ loads.multiply(system.block_matrix(self.modelled) @ loads)
        signal = (together @ (loads * (y * root * np.sqrt(share))[:, None])).power(2)
        usable = np.bincount(system.clusters.label, system.saturated, together.shape[0]) == 0
        total, degree = own.T @ (1.0 * usable), loads.power(2).sum(axis=0)
        noise = own.multiply(2 * own + signal).T @ (1.0 * usable)
        variance = own.sum(axis=0) / np.maximum(degree, 1e-150) ** 2
        return variance, (noise < _STEADY * total**2) & (total > 0)

    def beyond_model(self, term: Term) -> Bools:
        """The focal levels too small for the model to reach, where variances rise as size falls."""
        if term.name != self.sampling.data.focal.name:
            return np.zeros(term.size, bool)
        return np.log(np.maximum(term.totals(None), 1)) < self.sampling.variances.smallest_reached

    @staticmethod
    def is_local(modelled: Floats, local: Floats) -> Bools:
        return modelled <= _LOCAL * local
