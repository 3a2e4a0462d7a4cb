"""Set up a leave-out design: which effects, which outcome, and what is left out together."""

from dataclasses import dataclass, replace

import numpy as np

from netreg._errors import InputError, check_choice
from netreg._types import Bools, Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._layout import Layout, lay_out
from netreg.design._selection import matches_of
from netreg.inference.leave_out._bias import Noise
from netreg.inference.leave_out._cluster_noise import ClusterNoise, Clusters
from netreg.inference.leave_out._forms import Border
from netreg.inference.leave_out._row_noise import RowNoise
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.linalg._absorber import Absorber
from netreg.linalg._grouping import as_codes, compact, group_count
from netreg.linalg._solver import Solver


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


def leave_out_level(data: CodedRows, leave_out: str, workers: bool = True) -> str:
    check_choice("leave_out", leave_out, ("observation", "match", "worker")[: 2 + workers])
    first = data.sides[0]
    if len(data.sides) == 1:
        if leave_out == "worker":
            raise InputError(
                "leave_out='worker' needs two sets of effects. This model leaves out observations."
            )
        return "observation"
    if leave_out == "worker" and any(
        t.slope is not None and t.group == first.group for t in data.terms
    ):
        raise InputError(
            f"leave_out='worker' cannot be used with slopes by {first.group}. Use "
            "leave_out='match'."
        )
    return leave_out


def set_up(data: CodedRows, fit: LeastSquares, joint: bool) -> LeaveOutDesign:
    layout, coefs = data.layout, fit.coefs
    outcome = data.endog - mean(data.endog, data.weights)
    further = len(data.main_terms) < len(data.terms)
    if not further and len(fit.kept) == 0:
        return LeaveOutDesign(layout, coefs, outcome, fit.resid, None, None)
    in_main = np.zeros(len(coefs), bool)
    for term in data.main_terms:
        in_main[layout.columns[term.name]] = True
    controls = outcome - fit.resid - layout.absorber.fitted(np.where(in_main, coefs, 0.0))
    controls -= mean(controls, data.weights)
    if joint:
        border = Border(fit.within @ fit.root, fit.loadings.T @ fit.root) if len(fit.kept) else None
        return LeaveOutDesign(layout, coefs, outcome, fit.resid, controls, border)
    if further:
        layout, coefs = lay_out(data.main_terms, data.weights), coefs[in_main]
    return LeaveOutDesign(layout, coefs, outcome - controls, fit.resid, controls, None)


def net_of_controls(data: CodedRows, fit: LeastSquares) -> CodedRows:
    """The main terms alone, with the fitted covariates and further effects taken off the
    outcome."""
    outcome = set_up(data, fit, joint=False).outcome + mean(data.endog, data.weights)
    return replace(data, endog=outcome, exog=data.exog[:, :0], exog_names=(), terms=data.main_terms)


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


def match_noise(
    solver: Solver, moving: Bools, outcome: Floats, resid: Floats, known: Floats | float
) -> RowNoise:
    """Matches as single rows, from their weighted sums of the outcome and of the residual."""
    cells = as_codes(np.flatnonzero(moving))
    return RowNoise(solver.gram, cells, solver.weights[cells], outcome[cells] * resid[cells], known)


def moving_cells(layout: Layout, worker: str) -> Bools:
    cells = layout.absorber.cells
    column = as_codes(cells.columns[:, layout.entries[worker].start])
    return (group_count(column, cells.size) > 1)[column]


def _by_collapsed_match(design: LeaveOutDesign, worker: str) -> LeftOutUnits:
    absorber = design.layout.absorber
    solver, moving = absorber.solver, moving_cells(design.layout, worker)
    total = np.where(moving, np.inf, solver.weights)
    known = np.where(moving, 0.0, stayer_variances(absorber, design.outcome, design.resid, total))
    sums = absorber.cell_sums(design.outcome), absorber.cell_sums(design.resid)
    return LeftOutUnits(
        solver, match_noise(solver, moving, *sums, known), _numbered(moving), absorber.cell
    )


def cluster_labels(data: CodedRows, level: str) -> Ints:
    """Each row's worker or match. At match level, each row of a stayer is by itself."""
    workers = data.sides[0].codes
    if level == "worker":
        return workers
    matches = matches_of(data)
    alone = len(matches.worker) + np.arange(data.nobs, dtype=np.int32)
    return np.where(matches.is_mover[workers], matches.of_row, alone)


def _by_cluster(design: LeaveOutDesign, data: CodedRows, level: str) -> LeftOutUnits:
    absorber, workers = design.layout.absorber, data.sides[0]
    base, number, via = absorber.solver, None, None
    basis = None if design.border is None else design.border.basis
    if level == "worker" and basis is None:  # cells stand for their rows, and stayers add nothing
        moving = moving_cells(design.layout, workers.name)
        number, via, cells = _numbered(moving), absorber.cell, np.flatnonzero(moving)
        rows, weight = absorber.cells.take(cells), base.weights[cells]
        outcome = absorber.cell_sums(design.outcome)[cells] / weight
        resid = absorber.cell_sums(design.resid)[cells] / weight
        label = rows.columns[:, design.layout.entries[workers.name].start]
    else:
        rows, outcome, resid = absorber.cells.take(absorber.cell), design.outcome, design.resid
        weight = np.ones(data.nobs) if data.weights is None else data.weights
        label = cluster_labels(data, level)
    clusters = Clusters.of(compact(label, int(label.max()) + 1)[0], rows.columns.shape[1])
    solver = Solver(base.rows, base.weights, base.signs, extra=clusters.entries(rows))
    noise = ClusterNoise.of(
        solver.pattern, clusters, rows, weight, outcome, resid, basis, within=level == "worker"
    )
    return LeftOutUnits(solver, noise, number, via)


def units_of(design: LeaveOutDesign, data: CodedRows, level: str) -> LeftOutUnits:
    if level == "observation":
        return _by_observation(design)
    if level == "match" and design.border is None and design.layout.absorber.signs is not None:
        return _by_collapsed_match(design, data.sides[0].name)
    return _by_cluster(design, data, level)
