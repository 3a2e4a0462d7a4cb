"""Set up a leave-out design: which effects, which outcome, and what is left out together."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._layout import Layout
from netreg.inference.leave_out._bias import Noise
from netreg.inference.leave_out._cluster_noise import ClusterNoise, Clusters
from netreg.inference.leave_out._forms import Border
from netreg.inference.leave_out._row_noise import RowNoise
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.linalg._absorber import Absorber
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, compact, group_count, group_sum, take


@dataclass(frozen=True)
class LeaveOutDesign:
    """The regression whose errors are left out.

    Attributes
    ----------
    layout, coefs
        The effects that stay in the design, and their estimates.
    outcome
        The centred outcome, less the controls if these are partialled out.
    controls
        The centred fit of the covariates and of further effects; None if there are neither.
    border
        The covariates, if they stay in the design.
    """

    layout: Layout
    coefs: Floats
    outcome: Floats
    resid: Floats
    controls: Floats | None
    border: Border | None


def set_up(
    data: CodedRows, fit: LeastSquares, joint: bool, shown: tuple[str, ...] = ()
) -> LeaveOutDesign:
    """In a joint design, the further terms that are `shown` do not count as controls."""
    layout, coefs = data.layout, fit.coefs
    outcome = data.endog - mean(data.endog, data.weights)
    further = len(data.main_terms) + len(shown) < len(data.terms)
    if not further and len(fit.kept) == 0:
        return LeaveOutDesign(layout, coefs, outcome, fit.resid, None, None)
    in_main = np.zeros(len(coefs), bool)
    for term in (*data.main_terms, *map(data.term, shown)):
        in_main[layout.columns[term.name]] = True
    controls = outcome - fit.resid - layout.absorber.fitted(np.where(in_main, coefs, 0.0))
    controls -= mean(controls, data.weights)
    if joint:
        border = (
            Border((fit.root.T @ fit.within.T).T, (fit.root.T @ fit.loadings).T)
            if len(fit.kept)
            else None
        )
        return LeaveOutDesign(layout, coefs, outcome, fit.resid, controls, border)
    if further:
        layout, coefs = data.main_layout, coefs[in_main]
    return LeaveOutDesign(layout, coefs, outcome - controls, fit.resid, controls, None)


def net_of_controls(data: CodedRows, fit: LeastSquares) -> CodedRows:
    """The main terms alone, with the fitted covariates and further effects taken off the outcome.

    It keeps its mean if the main terms span a constant, and otherwise loses that too.
    """
    design = set_up(data, fit, joint=False)
    if any(term.is_intercept for term in data.main_terms):
        outcome = design.outcome + mean(data.endog, data.weights)
    else:
        outcome = design.layout.absorber.fitted(design.coefs) + fit.resid
    changes = {"endog": outcome, "exog": data.exog[:, :0], "exog_names": ()}
    if len(data.main_terms) == len(data.terms):
        return data.with_values(**changes)
    net = replace(data, terms=data.main_terms, **changes)  # type: ignore[arg-type]
    vars(net)["layout"] = data.main_layout
    return net


@dataclass(frozen=True)
class LeftOutUnits:
    """What is left out. Row i belongs to unit ``number[via[i]]``, or to none if that is −1."""

    solver: Solver
    noise: Noise
    number: Ints | None = None
    via: Ints | None = None

    def rows(self, flagged: Bools) -> Bools:
        """The rows of the flagged units."""
        if self.number is not None:
            flagged = np.append(flagged, False)[self.number]
        return flagged if self.via is None else flagged[self.via]


def _numbered(chosen: Bools) -> Ints:
    return np.where(chosen, np.cumsum(chosen, dtype=np.int32), np.int32(0)) - np.int32(1)


def _by_observation(design: LeaveOutDesign) -> LeftOutUnits:
    absorber, border = design.layout.absorber, design.border
    solver, weights = absorber.solver, absorber.weights
    product = design.outcome * design.resid
    if weights is None and border is None:  # the rows of a cell then share their leverage
        cells = np.arange(len(absorber.cells), dtype=np.int32)
        noise = RowNoise(solver.gram, cells, 1.0, absorber.cell_sums(product))
        return LeftOutUnits(solver, noise, via=absorber.cell)
    score = absorber.weighted(absorber.weighted(product))
    basis = None if border is None else border.basis
    weight = 1.0 if weights is None else weights
    return LeftOutUnits(solver, RowNoise(solver.gram, absorber.cell, weight, score, basis=basis))


def stayer_variances(absorber: Absorber, outcome: Floats, resid: Floats, total: Floats) -> Floats:
    """Σ wᵢσ̂²ᵢ in each cell whose `total` weight is finite, for a worker who has no other cell."""
    score = outcome * resid
    if absorber.weights is None:
        return absorber.cell_sums(score) / (1 - 1 / total)
    score *= absorber.weights / (1 - absorber.weights / total[absorber.cell])
    return absorber.cell_sums(score)


def stayer_bias(absorber: Absorber, stays: Bools, outcome: Floats, total: float) -> float:
    """Σ Bᵢᵢσ̂²ᵢ of var(worker) over the cells of stayers, for a centred outcome net of controls.

    A stayer's error moves its own effect and nothing else, so that Bᵢᵢ = wᵢ(1/W − 1/T)/T for a
    worker of weight W in a `total` of T.
    """
    weight = group_sum(absorber.cell, absorber.weights, len(stays))
    resid = take(absorber.cell_sums(outcome) / weight, absorber.cell)
    np.subtract(outcome, resid, out=resid)
    weight[~stays] = np.inf
    variances = stayer_variances(absorber, outcome, resid, weight)
    return float(np.sum(variances * (1 / weight - 1 / total), where=stays) / total)


def moving_cells(layout: Layout, worker: str) -> Bools:
    cells = layout.absorber.cells
    column = as_codes(cells.columns[:, layout.entries[worker].start])
    return (group_count(column, cells.size) > 1)[column]


def _clustered(
    design: LeaveOutDesign,
    rows: SparseRows,
    label: Ints,
    values: tuple[Floats, Floats, Floats],
    within: bool,
) -> tuple[Solver, ClusterNoise]:
    """`values` are the weights, the outcomes and the residuals of the `rows`."""
    base, basis = (
        design.layout.absorber.solver,
        None if design.border is None else design.border.basis,
    )
    clusters = Clusters.of(compact(label, int(label.max()) + 1)[0], rows.columns.shape[1])
    solver = Solver(base.rows, base.weights, base.signs, extra=clusters.entries(rows))
    return solver, ClusterNoise.of(solver.pattern, clusters, rows, *values, basis, within)


def _by_cells(design: LeaveOutDesign, moving: Bools, label: Ints, within: bool) -> LeftOutUnits:
    """The `moving` cells stand for their rows, in clusters by `label`."""
    absorber, cells = design.layout.absorber, np.flatnonzero(moving)
    weight = absorber.solver.weights[cells]
    outcome, resid = (absorber.cell_sums(v)[cells] / weight for v in (design.outcome, design.resid))
    found = _clustered(
        design, absorber.cells.take(cells), label[cells], (weight, outcome, resid), within
    )
    return LeftOutUnits(*found, _numbered(moving), absorber.cell)


def match_units(design: LeaveOutDesign, data: CodedRows, with_stayers: bool = True) -> LeftOutUnits:
    """For two sets of intercepts and nothing else, whose cells are the matches."""
    absorber = design.layout.absorber
    solver, moving = absorber.solver, moving_cells(design.layout, data.sides[0].name)
    known: Floats = np.zeros(len(moving))
    if with_stayers:
        total = np.where(moving, np.inf, solver.weights)
        known = np.where(
            moving, 0.0, stayer_variances(absorber, design.outcome, design.resid, total)
        )
    if isinstance(data.focal.levels, pd.MultiIndex) and not (jobs := Jobs.of(data)).are_matches:
        label = np.empty(len(moving), np.int64)
        label[absorber.cell] = jobs.left_out_together()
        units = _by_cells(design, moving, label, within=False)
        assert isinstance(units.noise, ClusterNoise)
        return replace(units, noise=replace(units.noise, known=units.solver.gram.assemble(known)))
    cells = as_codes(np.flatnonzero(moving))
    score = absorber.cell_sums(design.outcome)[cells] * absorber.cell_sums(design.resid)[cells]
    noise = RowNoise(solver.gram, cells, solver.weights[cells], score, known)
    return LeftOutUnits(solver, noise, _numbered(moving), absorber.cell)


def cluster_labels(data: CodedRows, level: str) -> Ints:
    """What each row is left out with."""
    if level == "observation":
        return np.arange(data.nobs)
    return data.sides[0].codes if level == "worker" else Jobs.of(data).left_out_together()


def units_of(design: LeaveOutDesign, data: CodedRows, level: str) -> LeftOutUnits:
    absorber, worker = design.layout.absorber, data.sides[0].name
    if level == "observation":
        return _by_observation(design)
    if level == "match" and design.border is None and absorber.signs is not None:
        return match_units(design, data)
    if level == "worker" and design.border is None:  # stayers add nothing
        label = absorber.cells.columns[:, design.layout.entries[worker].start]
        return _by_cells(design, moving_cells(design.layout, worker), label, within=True)
    if level == "match" and absorber.signs is not None and data.focal.levels.nlevels == 1:
        sizes = group_count(absorber.cell, len(absorber.cells))  # whose cells are the jobs
        if sizes[moving_cells(design.layout, worker)].max(initial=1) == 1:
            return _by_observation(design)
    label = cluster_labels(data, level)
    if level == "match" and group_count(label, int(label.max()) + 1).max() == 1:
        return _by_observation(design)
    values = (
        np.ones(data.nobs) if data.weights is None else data.weights,
        design.outcome,
        design.resid,
    )
    rows = absorber.cells.take(absorber.cell)
    return LeftOutUnits(*_clustered(design, rows, label, values, level == "worker"))
