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
from netreg.inference.leave_out._parts import VariancePart
from netreg.inference.leave_out_se._form_inference import FormInference
from netreg.inference.leave_out_se._form_variance import Limit
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.node_shocks._node_forms import NodeForm
from netreg.inference.node_shocks._shock_decomposition import Target
from netreg.inference.node_shocks._shock_robust import Expectations, ShockRobust
from netreg.inference.node_shocks._sources import Source
from netreg.linalg.matrices._blocks import product
from netreg.linalg.randomized._probes import squared_norm

# About how often the products with C pass over the edges, for the rows of one table.
_PASSES = 256
# Random probes go on until they add this share of error to a variance.
_PROBE_ERROR = 0.015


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
        return self.model.units.block_matrix(self.blocks / 2) @ self.model.units.leave_out

    def __matmul__(self, x: Floats) -> Floats:
        model, half = self.model, self._half_correction
        (effects, resid), inner = model.respond(x), -(half.T @ x)
        parts = np.split(self.weights, np.cumsum([source.size for source in model.filters]))
        for source, weights in zip(model.filters, parts):
            inner += product(source.base, (source.features @ weights)[:, None] * source.sums(resid))
        out = model.respond(inner)[1] - product(half, resid)
        return out if self.form is None else out + model.influence(self.form(effects))

    def variance(self, gradient: Floats, errors: sparse.csr_array) -> float:
        """As for any leave-out form, from Cy and the loadings of the errors."""
        source, plugin = Source.even(errors), 4 * np.sum((errors.T @ gradient) ** 2)
        if self.model.algorithm.affords(errors.shape[1] * errors.shape[0] * _PASSES):
            half = float(sum(np.sum(source.sums(self @ e) ** 2) for e, _ in source.blocks(None)))
        else:
            half = squared_norm(
                lambda probe, _: source.sums(self @ product(errors, probe)),
                errors.shape[1],
                partial(self.model.algorithm.rng, Stream.ROBUST_VARIANCE_TRACE),
                lambda half: _PROBE_ERROR * max(plugin / 2 - half, half),
            )
        return float(max(plugin - 2 * half, 2 * half))

    def statistic(self, outcome: Floats, errors: sparse.csr_array) -> float:
        gradient = (self @ outcome[:, None])[:, 0]
        if not (variance := self.variance(gradient, errors)) > 0:
            raise InputError("The model fits exactly, so its residuals say nothing of its errors.")
        return float(outcome @ gradient / np.sqrt(variance))


def shock_statistic(model: ShockRobust, outcome: Floats, resid: Floats) -> float:
    """The corrected squared sums of residuals around the nodes, over their error without shocks."""
    found = model.expected
    weights = 1.0 * (np.arange(found.blocks.shape[1]) < model.n_hats)
    null = model.loadings(model.fit(found, resid, first=model.n_hats))
    return RobustForm(model, None, weights, found.blocks @ weights).statistic(outcome, null)


def form_statistic(model: ShockRobust, form: NodeForm) -> float:
    """For the hypothesis that a form of the effects is zero."""
    robust = RobustForm.of(model, model.expect([form]), form, np.ones(1))
    return robust.statistic(model.outcome, model.fitted)


class RobustInference(FormInference):
    """Normal errors for the rows of the effects."""

    def __init__(
        self,
        model: ShockRobust,
        found: Expectations,
        target: Target,
        column: tuple[dict[str, float], dict[str, float]],
        values: dict[VariancePart, float],
    ) -> None:
        super().__init__(*column)
        self._model, self._found, self._target, self._values = model, found, target, values
        parts = [part for part in target.parts.of_effects if part in target.slopes]
        self._mixes = {part.label: {part: 1.0} for part in parts}
        for pair in (part for part in parts if part.first != part.second):
            own = [VariancePart(name, name) for name in (pair.first, pair.second)]
            if all(values[part] > 0 for part in own):  # the delta method
                unit = 1 / np.sqrt(values[own[0]] * values[own[1]])
                mix = {part: -unit * values[pair] / values[part] / 2 for part in own}
                self._mixes[Quantity.corr(pair.first, pair.second).label] = mix | {pair: unit}

    @property
    def sampling(self) -> Sampling:
        raise InputError("These diagnostics exist for the leave-out column of TWFE only.")

    @property
    def forms(self) -> list[str]:
        return []

    @property
    def rows(self) -> list[str]:
        return list(self._mixes)

    @cached_property
    def _gamma(self) -> Floats:
        return self._model.fit(self._found, self._model.system.resid)

    def _limit(self, row: str, q: int) -> Limit:
        model, target, mix = self._model, self._target, self._mixes[row]

        def form(x: Floats) -> Floats:
            return sum((weight * target.forms[part](x) for part, weight in mix.items()), 0 * x)

        weights = np.array([mix.get(part, 0.0) for part in target.forms])
        robust, system = RobustForm.of(model, self._found, form, weights), model.system
        by_node, by_worker = (
            sum((weight * target.slopes[part][k] for part, weight in mix.items()), np.zeros(()))
            for k in (0, 1)
        )
        linear = system.influence(by_node[:, None] - form(system.effects[:, None]))
        gradient = (robust @ model.outcome[:, None] + linear)[:, 0]
        variance = robust.variance(gradient, model.loadings(self._gamma))
        # A worker's mean outcome is taken to be as noisy as that of a spell.
        noise = model.noise.at(self._gamma[model.n_shocks :]).power(2).sum(axis=1) / system.root**2
        return Limit.normal(
            variance + 2 * noise.mean() * np.sum(by_worker**2) + self.errors[row] ** 2
        )
