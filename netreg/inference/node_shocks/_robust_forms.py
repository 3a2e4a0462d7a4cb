"""Standard errors of the shock-robust forms, and the tests that they give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._quantities import Quantity
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._forms import FormOperator
from netreg.inference.leave_out._table import EstimateTable, VariancePart
from netreg.inference.leave_out_se._figures import Figure, Order, bounded_variance, quadratic_term
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.leave_out_se._intervals import Limit
from netreg.inference.leave_out_se._variance_model import Loadings
from netreg.inference.node_shocks._shock_decomposition import Target
from netreg.inference.node_shocks._shock_robust import Expectations, ShockRobust
from netreg.linalg.matrices._blocks import compact_matrix, product

# About how often the products with C pass over the edges, for the rows of one table.
_PASSES = 256


@dataclass(frozen=True)
class RobustForm:
    """y'Cy: a `form` of the effects plus `weights` times the moments, all corrected by leaving out.
    `blocks` holds the entries of their sum within movers."""

    model: ShockRobust
    form: Callable[[Floats], Floats] | None
    weights: Floats
    blocks: Floats

    @classmethod
    def of(
        cls, model: ShockRobust, found: Expectations, form: Callable[[Floats], Floats], mix: Floats
    ) -> "RobustForm":
        """For the `form` that is this `mix` of those in `found`."""
        weights = -mix @ found.traces.mean(axis=0) @ found.inverse(found.robust.mean(axis=0))
        return cls(model, form, weights, found.blocks @ np.append(weights, mix))

    @cached_property
    def _half_correction(self) -> sparse.csr_array:
        return self.model.clusters.matrix(self.blocks / 2) @ self.model.units.leave_out

    def __matmul__(self, x: Floats) -> Floats:
        model, half = self.model, self._half_correction
        (effects, resid), inner = model.respond(x), -(half.T @ x)
        parts = np.split(self.weights, np.cumsum([source.size for source in model.filters]))
        for source, weights in zip(model.filters, parts):
            inner += product(source.base, (source.features @ weights)[:, None] * source.sums(resid))
        out = model.respond(inner)[1] - product(half, resid)
        return out if self.form is None else out + model.influence(self.form(effects))

    def limit(self, gradient: Floats, errors: sparse.csr_array) -> Limit:
        """As for any leave-out form, from Cy and the loadings of the errors."""
        algorithm, linear = self.model.algorithm, 4 * np.sum((errors.T @ gradient) ** 2)
        is_exact = algorithm.affords(errors.shape[1] * errors.shape[0] * _PASSES)
        rng = None if is_exact else partial(algorithm.rng, Stream.ROBUST_VARIANCE_TRACE)
        loadings = Loadings(compact_matrix(errors))
        quadratic, probe_error = quadratic_term(self.__matmul__, loadings, linear, rng)
        return Limit.normal(float(bounded_variance(linear, quadratic)), probe_error)

    def statistic(self, outcome: Floats, errors: sparse.csr_array) -> float:
        gradient = (self @ outcome[:, None])[:, 0]
        if not (variance := self.limit(gradient, errors).variance) > 0:
            raise InputError("The model fits exactly, so its residuals say nothing of its errors.")
        return float(outcome @ gradient / np.sqrt(variance))


def shock_statistic(model: ShockRobust, outcome: Floats, resid: Floats) -> float:
    """The corrected squared sums of residuals around the nodes, over their error without shocks."""
    found = model.expected
    weights = 1.0 * (np.arange(found.blocks.shape[1]) < model.n_hats)
    null = model.loadings(model.fit(found, resid, first=model.n_hats))
    return RobustForm(model, None, weights, found.blocks @ weights).statistic(outcome, null)


def form_statistic(model: ShockRobust, form: FormOperator) -> float:
    """For the hypothesis that a form of the effects is zero."""
    robust = RobustForm.of(model, model.expect([form]), form.__matmul__, np.ones(1))
    return robust.statistic(model.outcome, model.fitted)


class RobustFigure(Figure):
    """A shock-robust estimate. To first order it is a `mix` of the parts of the `target`."""

    def __init__(
        self,
        row: tuple[Quantity, float, float],
        model: ShockRobust,
        found: Expectations,
        target: Target,
        mix: dict[VariancePart, Floats],
    ) -> None:
        super().__init__(*row)
        self._model, self._found, self._target = model, found, target
        self._mix = {part: float(weight) for part, weight in mix.items()}

    def _limit(self, q: Order) -> Limit:
        model, target, mix = self._model, self._target, self._mix

        def form(x: Floats) -> Floats:
            return sum((weight * (target.forms[part] @ x) for part, weight in mix.items()), 0 * x)

        weights = np.array([mix.get(part, 0.0) for part in target.forms])
        robust, system = RobustForm.of(model, self._found, form, weights), model.system
        by_node, by_worker = (
            sum((weight * target.slopes[part][k] for part, weight in mix.items()), np.zeros(()))
            for k in (0, 1)
        )
        linear = system.influence(by_node[:, None] - form(system.effects[:, None]))
        gradient = (robust @ model.outcome[:, None] + linear)[:, 0]
        gamma = model.fit(self._found, system.resid)
        # A worker's mean outcome is taken to be as noisy as that of a spell.
        noise = model.noise.at(gamma[model.n_shocks :]).power(2).sum(axis=1) / system.root**2
        of_workers = 2 * noise.mean() * np.sum(by_worker**2)
        return robust.limit(gradient, model.loadings(gamma)).plus(of_workers)


def robust_inference(
    model: ShockRobust,
    found: Expectations,
    target: Target,
    table: EstimateTable,
    values: dict[VariancePart, float],
) -> FormInference:
    """Normal standard errors for the rows of the effects. `values` are the parts' estimates."""
    figures = []
    for row, estimate, error in zip(target.parts.rows(), table.values[:, -1], table.mc_error):
        if set(row.moments) <= set(target.slopes) and np.isfinite(estimate):
            mix = row.slopes(values, target.plugin)
            figures.append(RobustFigure((row.quantity, estimate, error), model, found, target, mix))
            figures[-1].is_upper_bound = row.quantity == target.upper_bound
    return FormInference(figures)
