"""Errors by the delta method on the whole fit, for what depends on controls taken as known."""

import numpy as np

from netreg._types import Floats
from netreg.inference.leave_out._design import cluster_labels, set_up
from netreg.inference.leave_out._parts import FormBuilder, VariancePart
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.linalg.matrices._grouping import group_mean, group_sum


def _variance(sampling: Sampling, influence: Floats) -> float:
    """Of Σ wᵢ influenceᵢ εᵢ, from the standardized residuals of each cluster."""
    data, resid, unit = sampling.data, sampling.fit.resid, sampling.unit
    standardized = sampling.system.standardize @ sampling.outcome.resid / np.sqrt(sampling.weight)
    change = standardized - group_mean(unit, resid, data.weights, len(standardized))
    label = cluster_labels(data, sampling.level)
    scores = data.layout.absorber.weighted(influence * (resid + change[unit]))
    return float(np.sum(group_sum(label, scores, int(label.max()) + 1) ** 2))


def variance_from_controls(sampling: Sampling, gradient: Floats) -> float:
    """What their noise adds to a figure with this `gradient` in the main effects."""
    data, fit, main = sampling.data, sampling.fit, sampling.design.layout.absorber
    whole, columns = np.zeros(data.layout.absorber.cells.size), data.layout.columns
    for term in data.main_terms:
        whole[columns[term.name]] = gradient[sampling.design.layout.columns[term.name]]
    influence = -fit.within @ (fit.root @ (fit.root.T @ (fit.loadings @ whole)))
    if main is not data.layout.absorber:
        for sign, absorber, rhs in ((1, data.layout.absorber, whole), (-1, main, gradient)):
            influence += sign * absorber.fitted(absorber.solver.solve(rhs[:, None], 1e-7)[:, 0])
    return _variance(sampling, influence)


def variance_of_plugin(sampling: Sampling, part: VariancePart, names: tuple[str, ...]) -> float:
    """For a part of the controls themselves. `names` are those of the main terms."""
    data, fit = sampling.data, sampling.fit
    design, absorber = set_up(data, fit, joint=True), data.layout.absorber
    form = FormBuilder(design, absorber.solver.gram, names, True).form(part)
    assert form is not None
    on_effects = form.multiply(absorber.solver.pattern, fit.coefs)
    gradient = np.zeros(data.nobs)
    if design.border is not None and form.cross is not None and form.corner is not None:
        slopes = np.linalg.solve(fit.root, fit.params)
        on_effects += form.cross @ slopes
        on_slopes = (
            form.cross.T @ fit.coefs + form.corner @ slopes - design.border.loadings.T @ on_effects
        )
        gradient += design.border.basis @ on_slopes
    gradient += absorber.fitted(absorber.solver.solve(on_effects[:, None])[:, 0])
    return _variance(sampling, 2 * gradient)
