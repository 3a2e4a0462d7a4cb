"""Variance components under node shocks (Sakamoto, 2025, section 4 and Appendix D)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.graph._weighted import flow_matrix
from netreg.inference.leave_out._parts import CONTROLS, FITTED, VariancePart, VarianceParts
from netreg.inference.leave_out._table import EstimateTable, deviations
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._shock_response import EdgeSystem, NodeForm
from netreg.inference.regression._least_squares import mean, variance
from netreg.linalg._grouping import group_mean
from netreg.linalg._lanes import WIDTH

COLUMNS = ("plugin", "homoskedastic", "node_shock", "node_shock_modified", "moments")


@dataclass(frozen=True)
class Target:
    """The plug-in parts, and for each part that errors in the node effects bias, its form."""

    parts: VarianceParts
    plugin: dict[VariancePart, float]
    forms: dict[VariancePart, NodeForm]
    resid_variance: float
    total_variance: float


def _covariance_form(u: sparse.csr_array, v: sparse.csr_array, weights: Floats) -> NodeForm:
    """x → Ax, where x'Ax is the weighted covariance of ux and vx."""
    share = weights / weights.sum()
    product = u.T @ (v * share[:, None])
    matrix, left, right = sparse.csr_array(product + product.T) / 2, u.T @ share, v.T @ share

    def apply(x: Floats) -> Floats:
        means = [np.einsum("i,ij->j", side, x) for side in (right, left)]
        return matrix @ x - (left[:, None] * means[0] + right[:, None] * means[1]) / 2

    return apply


def _target(
    data: CodedRows,
    parts: VarianceParts,
    rows: dict[str, Floats],
    levels: dict[str, Floats],
    forms: dict[VariancePart, NodeForm],
) -> Target:
    """`rows` holds each part's value by row, and `levels` each term's by level."""

    def plugin(part: VariancePart) -> float:
        if part.first == part.second and part.first in levels:
            weights = None if part.by_level else data.term(part.first).totals(data.weights)
            return variance(levels[part.first], weights)
        first = rows[part.first] - mean(rows[part.first], data.weights)
        return mean(first * rows[part.second], data.weights)

    resid = data.endog - rows[FITTED] - rows[CONTROLS]
    return Target(
        parts,
        {part: plugin(part) for part in parts.needed},
        {part: forms[part] for part in parts.needed if part in forms},
        variance(resid, data.weights),
        variance(data.endog, data.weights),
    )


def edge_target(system: EdgeSystem, by_level: bool) -> Target:
    data, name, fit = system.data, system.term.name, system.fit
    nodes, incidence = sparse.eye_array(system.term.size, format="csr"), system.term.incidence()
    forms = {
        VariancePart(name, name, by_level): _covariance_form(
            nodes, nodes, np.ones(nodes.shape[0]) if by_level else system.degree
        ),
        VariancePart(FITTED, FITTED): _covariance_form(incidence, incidence, system.root**2),
    }
    fitted = incidence @ system.effects
    rows = {name: fitted, FITTED: fitted, CONTROLS: data.exog[:, fit.kept] @ fit.params}
    parts = VarianceParts((name,), by_level, len(fit.kept) > 0, additive=False)
    return _target(data, parts, rows, {name: system.effects}, forms)


def worker_effects(panel: CodedRows, controls: Floats, firm_effects: Floats) -> Floats:
    """Each worker's mean outcome, net of the firms' effects and the covariates (Appendix D)."""
    workers, firms = panel.sides
    net = panel.endog - controls - firm_effects[firms.codes]
    return group_mean(workers.codes, net, panel.weights, workers.size)


def panel_target(
    system: EdgeSystem,
    panel: CodedRows,
    by_level: bool,
    copies: Floats | None = None,
    worker_variance: float | None = None,
) -> Target:
    """`panel` holds every row at the system's firms, of stayers too. Each of its workers may
    stand for several `copies`, and the variance among those is then `worker_variance`."""
    workers, firms = panel.sides
    controls = panel.exog[:, system.fit.kept] @ system.fit.params
    effects = {
        workers.name: worker_effects(panel, controls, system.effects),
        firms.name: system.effects,
    }
    rows = {term.name: effects[term.name][term.codes] for term in panel.sides}
    rows |= {FITTED: rows[workers.name] + rows[firms.name], CONTROLS: controls}

    matches = flow_matrix(workers.codes, firms.codes, panel.weights, (workers.size, firms.size))
    worker_mass, firm_mass = matches.sum(axis=1), matches.sum(axis=0)
    # An error in the firms' effects moves each worker's by minus its mean over the career.
    careers = sparse.csr_array(-matches / worker_mass[:, None])
    nodes = sparse.eye_array(firms.size, format="csr")
    a, b = workers.name, firms.name
    forms = {
        VariancePart(a, a): _covariance_form(careers, careers, worker_mass),
        VariancePart(b, b): _covariance_form(nodes, nodes, firm_mass),
        VariancePart(a, a, True): _covariance_form(
            careers, careers, np.ones(workers.size) if copies is None else copies
        ),
        VariancePart(b, b, True): _covariance_form(nodes, nodes, np.ones(firms.size)),
    }
    forms[VariancePart(a, b)] = lambda x: -forms[VariancePart(a, a)](x)
    forms[VariancePart(FITTED, FITTED)] = lambda x: (
        forms[VariancePart(b, b)](x) - forms[VariancePart(a, a)](x)
    )
    parts = VarianceParts((a, b), by_level, len(system.fit.kept) > 0, additive=False)
    target = _target(panel, parts, rows, effects, forms)
    if worker_variance is None:
        return target
    return replace(target, plugin=target.plugin | {VariancePart(a, a, True): worker_variance})


def shock_table(
    target: Target,
    moments: Moments,
    white: Floats,
    resid: Floats,
    tau_variance: float,
    ratio: float,
) -> EstimateTable:
    """The five columns. `white` holds each form's trace under independent edge noise, by batch.

    As in the paper, the error variance behind the middle three divides by the number of edges.
    """
    traces = np.stack([response.traces for response in moments.responses], axis=-1)
    error_variance = float(np.mean(resid**2))
    leftover = max(0.0, error_variance - (1 + ratio**2) * tau_variance)

    def columns(expected: Floats, by_source: Floats, independent: Floats) -> list[dict[str, float]]:
        shocks = tau_variance * by_source[:, 0]
        biases = (
            0 * shocks,
            error_variance * independent,
            shocks,
            shocks + leftover * independent,
            by_source @ moments.solve(resid, expected),
        )
        totals = target.resid_variance, target.total_variance
        return [
            target.parts.column(target.plugin, dict(zip(target.forms, b)), *totals) for b in biases
        ]

    points = zip(deviations(moments.expected()), deviations(traces), deviations(white))
    draws = 0 if moments.n_batches == 1 else moments.n_batches * WIDTH
    return EstimateTable.of_batches([columns(*point) for point in points], COLUMNS, draws)


def is_mostly_noise(residual: float, by_moments: float, row: Floats) -> bool:
    """Whether edge noise in τ̂ moves the corrected variance by more than a tenth of the plug-in
    one."""
    plugin, _, node_shock, *_ = row
    return residual > 0 and (plugin - node_shock) * (1 - by_moments / residual) > 0.1 * plugin
