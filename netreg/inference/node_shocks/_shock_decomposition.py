"""Variance components under node shocks (Sakamoto, 2025, section 4 and Appendix D)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._quantities import CONTROLS, Quantity
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.graph._weighted import flow_matrix
from netreg.inference.leave_out._forms import FormOperator, Groups, QuadraticForm
from netreg.inference.leave_out._table import (
    FITTED,
    EstimateTable,
    VariancePart,
    VarianceParts,
    deviations,
)
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._least_squares import mean, variance
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.runtime._lanes import WIDTH

COLUMNS = (
    "plugin",
    "homoskedastic",
    "node_shock",
    "node_shock_modified",
    "moments",
    "shock_robust",
)


@dataclass(frozen=True)
class Target:
    """The plug-in parts, and for each part that errors in the node effects bias, its form.

    `slopes` has half of a part's derivatives in the node effects, and in workers' mean outcomes.
    """

    parts: VarianceParts
    plugin: dict[VariancePart, float]
    forms: dict[VariancePart, FormOperator]
    resid_variance: float
    total_variance: float
    slopes: dict[VariancePart, tuple[Floats, Floats]]

    @property
    def upper_bound(self) -> Quantity | None:
        """The workers' variance, which keeps the noise of each worker's own mean."""
        return Quantity.var(self.parts.names[0]) if len(self.parts.names) == 2 else None

    def over_rows(self) -> "Target":
        """From a panel's target by level, which has all that this needs."""
        return replace(self, parts=replace(self.parts, by_level=False))


def _variance_form(reading: sparse.csr_array, weights: Floats) -> QuadraticForm:
    return Groups.single(len(weights), weights).within(reading, reading)


def _spread(values: Floats, weights: Floats) -> Floats:
    """Half the derivative of the weighted variance."""
    return weights / weights.sum() * (values - np.average(values, weights=weights))


def _target(
    data: CodedRows,
    parts: VarianceParts,
    rows: dict[str, Floats],
    levels: dict[str, Floats],
    forms: dict[VariancePart, QuadraticForm],
    slopes: dict[VariancePart, tuple[Floats, Floats]],
    weights: Floats | None,
) -> Target:
    """`rows` holds each part's value by row, and `levels` each term's by level."""

    def plugin(part: VariancePart) -> float:
        if part.first == part.second and part.first in levels:
            mass = None if part.by_level else data.term(part.first).totals(weights)
            return variance(levels[part.first], mass)
        first = rows[part.first] - mean(rows[part.first], weights)
        return mean(first * rows[part.second], weights)

    resid = data.endog - rows[FITTED] - rows[CONTROLS]
    return Target(
        parts,
        {part: plugin(part) for part in parts.needed},
        {part: forms[part].operator(data.focal.size) for part in parts.needed if part in forms},
        variance(resid, weights),
        variance(data.endog, weights),
        slopes,
    )


def edge_target(system: EdgeSystem, by_level: bool, counted: Floats | None = None) -> Target:
    """The edges count by the weights `counted`, or else by those of the fit."""
    data, name, fit = system.data, system.term.name, system.fit
    counted = system.root**2 if counted is None else counted
    nodes, incidence = sparse.eye_array(system.term.size, format="csr"), system.term.incidence()
    forms = {
        VariancePart(name, name, by_level): _variance_form(
            nodes, np.ones(nodes.shape[0]) if by_level else system.term.totals(counted)
        ),
        VariancePart(FITTED, FITTED): _variance_form(incidence, counted),
    }
    fitted = incidence @ system.effects
    rows = {name: fitted, FITTED: fitted, CONTROLS: data.exog[:, fit.kept] @ fit.params}
    parts = VarianceParts((name,), by_level, len(fit.kept) > 0, additive=False)
    own = VariancePart(name, name, by_level)
    slopes = {own: (forms[own].multiply(system.effects[:, None])[:, 0], np.zeros(1))}
    return _target(data, parts, rows, {name: system.effects}, forms, slopes, counted)


def worker_effects(panel: CodedRows, controls: Floats, firm_effects: Floats) -> Floats:
    """Each worker's mean outcome, net of the firms' effects and the covariates (Appendix D)."""
    workers, firms = panel.sides
    net = panel.endog - controls - firm_effects[firms.codes]
    return group_mean(workers.codes, net, panel.weights, workers.size)


def _careers(panel: CodedRows, weights: Floats | None) -> tuple[sparse.csr_array, Floats, Floats]:
    """Workers × firms: each firm's share of a career. And the weights of the workers and firms."""
    workers, firms = panel.sides
    shares = flow_matrix(workers.codes, firms.codes, weights, (workers.size, firms.size))
    worker_mass, firm_mass = shares.sum(axis=1), shares.sum(axis=0)
    shares.data /= np.repeat(np.where(worker_mass > 0, worker_mass, 1), np.diff(shares.indptr))
    return shares, worker_mass, firm_mass


def panel_target(
    system: EdgeSystem,
    panel: CodedRows,
    by_level: bool,
    copies: Floats | None = None,
    worker_variance: float | None = None,
    counted: Floats | None = None,
) -> Target:
    """`panel` holds every row at the system's firms, of stayers too. Each of its workers may
    stand for several `copies`, and the variance among those is then `worker_variance`. The rows
    count by the weights `counted`, or else by those of the fit."""
    workers, firms = panel.sides
    controls = panel.exog[:, system.fit.kept] @ system.fit.params
    effects = {
        workers.name: worker_effects(panel, controls, system.effects),
        firms.name: system.effects,
    }
    rows = {term.name: effects[term.name][term.codes] for term in panel.sides}
    rows |= {FITTED: rows[workers.name] + rows[firms.name], CONTROLS: controls}

    # An error in the firms' effects moves each worker's by minus its mean over the career.
    employers, worker_mass, firm_mass = _careers(panel, panel.weights)
    careers = -employers
    if counted is not None:
        employers, worker_mass, firm_mass = _careers(panel, counted)
    nodes = sparse.eye_array(firms.size, format="csr")
    a, b = workers.name, firms.name
    forms = {
        VariancePart(a, a): _variance_form(careers, worker_mass),
        VariancePart(b, b): _variance_form(nodes, firm_mass),
        VariancePart(a, a, True): _variance_form(
            careers, np.ones(workers.size) if copies is None else copies
        ),
        VariancePart(b, b, True): _variance_form(nodes, np.ones(firms.size)),
    }
    of_workers, of_firms = forms[VariancePart(a, a)], forms[VariancePart(b, b)]
    both, fitted = -of_workers, of_firms + -of_workers
    if counted is not None:
        both = Groups.single(workers.size, worker_mass).within(careers, employers)
        fitted = of_workers + of_firms + both + both
    forms |= {VariancePart(a, b): both, VariancePart(FITTED, FITTED): fitted}
    parts = VarianceParts((a, b), by_level, len(system.fit.kept) > 0, additive=False)
    slopes = {
        part: (forms[part].multiply(system.effects[:, None])[:, 0], np.zeros(1))
        for part in (VariancePart(b, b), VariancePart(b, b, True))
    }
    if copies is None:  # or the spread among the workers behind each is unknown
        for level, mass in ((False, worker_mass), (True, np.ones(workers.size))):
            own = _spread(effects[a], mass)
            slopes[VariancePart(a, a, level)] = careers.T @ own, own
        own, other = (_spread(v, worker_mass) / 2 for v in (employers @ system.effects, effects[a]))
        slopes[VariancePart(a, b)] = careers.T @ own + employers.T @ other, own
    weights = panel.weights if counted is None else counted
    target = _target(panel, parts, rows, effects, forms, slopes, weights)
    if worker_variance is None:
        return target
    return replace(target, plugin=target.plugin | {VariancePart(a, a, True): worker_variance})


def shock_table(
    target: Target,
    system: EdgeSystem,
    moments: Moments,
    white: Floats,
    robust: list[Floats],
    tau_variance: float,
    ratio: float,
) -> EstimateTable:
    """All the columns. `white` holds each form's trace under independent edge noise, by batch, and
    `robust` the `deviations` of the last column's biases.

    As in the paper, the error variance behind the modified column divides by the number of edges.
    """
    traces = np.stack([response.traces for response in moments.responses], axis=-1)
    resid, totals = system.resid, (target.resid_variance, target.total_variance)
    df_resid = len(resid) - (system.term.size - 1) - system.basis.shape[1]
    leftover = max(0.0, float(np.mean(resid**2)) - (1 + ratio**2) * tau_variance)
    observed, mean_square = moments.observed(resid), resid @ resid / df_resid

    def others(expected: Floats, by_source: Floats, independent: Floats) -> list[Floats]:
        shocks, scales = tau_variance * by_source[:, 0], moments.scales(observed, expected)
        even = mean_square * independent
        return [0 * shocks, even, shocks, shocks + leftover * independent, by_source @ scales]

    def columns(biases: list[Floats]) -> list[dict[Quantity, float]]:
        return [
            target.parts.column(target.plugin, dict(zip(target.forms, b)), *totals) for b in biases
        ]

    points = zip(deviations(moments.expected()), deviations(traces), deviations(white))
    centre, *rest = (others(*point) for point in points)
    batches = [[*centre, biases] for biases in robust] + [[*point, robust[0]] for point in rest]
    draws = WIDTH * max(len(rest), len(robust) - 1)
    return EstimateTable.of_batches(list(map(columns, batches)), COLUMNS, draws)


def is_mostly_noise(residual: float, by_moments: float, row: Floats) -> bool:
    """Whether edge noise in τ̂ moves the corrected variance by more than a tenth of the plug-in
    one."""
    plugin, _, node_shock, *_ = row
    return residual > 0 and (plugin - node_shock) * (1 - by_moments / residual) > 0.1 * plugin


@dataclass(frozen=True)
class ShockFindings:
    """The variance of each source by `moments`, how uneven the noise is, and
    the two traces of Sakamoto's (4.2) for the focal variance."""

    scales: dict[str, float]
    unevenness: float
    traces: tuple[float, float]
