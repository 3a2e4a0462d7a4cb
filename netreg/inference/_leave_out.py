"""Set up a leave-out problem: which design, which outcome, and what is left out together."""

from dataclasses import dataclass, replace

import numpy as np

from netreg._types import Bools, Floats, Ints
from netreg.design._data import Data
from netreg.design._layout import Layout, lay_out
from netreg.design._selection import matches_of
from netreg.inference._bias import Noise
from netreg.inference._cluster_noise import ClusterNoise, Clusters
from netreg.inference._forms import Border
from netreg.inference._least_squares import LeastSquares, mean
from netreg.inference._row_noise import RowNoise
from netreg.linalg._grouping import as_codes, compact, group_count
from netreg.linalg._projector import Projector
from netreg.linalg._solver import Solver


@dataclass(frozen=True)
class Problem:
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


def set_up(data: Data, fit: LeastSquares, joint: bool) -> Problem:
    layout, coefs = data.layout, fit.coefs
    outcome = data.endog - mean(data.endog, data.weights)
    further = len(data.main_terms) < len(data.terms)
    if not further and len(fit.kept) == 0:
        return Problem(layout, coefs, outcome, fit.resid, None, None)
    in_main = np.zeros(len(coefs), bool)
    for term in data.main_terms:
        in_main[layout.columns[term.name]] = True
    controls = outcome - fit.resid - layout.projector.fitted(np.where(in_main, coefs, 0.0))
    controls -= mean(controls, data.weights)
    if joint:
        border = Border(fit.within @ fit.root, fit.loadings.T @ fit.root) if len(fit.kept) else None
        return Problem(layout, coefs, outcome, fit.resid, controls, border)
    if further:
        layout, coefs = lay_out(data.main_terms, data.weights), coefs[in_main]
    return Problem(layout, coefs, outcome - controls, fit.resid, controls, None)


def net_of_controls(data: Data, fit: LeastSquares) -> Data:
    """The main terms alone, with the fitted covariates and further effects taken off the
    outcome."""
    outcome = set_up(data, fit, joint=False).outcome + mean(data.endog, data.weights)
    return replace(data, endog=outcome, exog=data.exog[:, :0], exog_names=(), terms=data.main_terms)


@dataclass(frozen=True)
class Units:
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


def _by_observation(problem: Problem) -> Units:
    projector, border = problem.layout.projector, problem.border
    solver, weights = projector.solver, projector.weights
    product = problem.outcome * problem.resid
    if weights is None and border is None:  # the rows of a cell then share their leverage
        cells = np.arange(len(projector.cells), dtype=np.int32)
        noise = RowNoise(solver.gram, cells, 1.0, projector.cell_sums(product))
        return Units(solver, noise, via=projector.cell)
    score = projector.weighted(projector.weighted(product))
    basis = None if border is None else border.basis
    weight = 1.0 if weights is None else weights
    return Units(solver, RowNoise(solver.gram, projector.cell, weight, score, basis=basis))


def stayer_variances(projector: Projector, outcome: Floats, resid: Floats, total: Floats) -> Floats:
    """Σ wᵢσ̂²ᵢ in each cell whose `total` weight is finite, for a worker who has no other cell."""
    score = outcome * resid
    if projector.weights is None:
        return projector.cell_sums(score) / (1 - 1 / total)
    score *= projector.weights / (1 - projector.weights / total[projector.cell])
    return projector.cell_sums(score)


def match_noise(
    solver: Solver, moving: Bools, outcome: Floats, resid: Floats, known: Floats | float
) -> RowNoise:
    """Matches as single rows, from their weighted sums of the outcome and of the residual."""
    cells = as_codes(np.flatnonzero(moving))
    return RowNoise(solver.gram, cells, solver.weights[cells], outcome[cells] * resid[cells], known)


def moving_cells(layout: Layout, worker: str) -> Bools:
    cells = layout.projector.cells
    column = as_codes(cells.columns[:, layout.entries[worker].start])
    return (group_count(column, cells.size) > 1)[column]


def _by_collapsed_match(problem: Problem, worker: str) -> Units:
    projector = problem.layout.projector
    solver, moving = projector.solver, moving_cells(problem.layout, worker)
    total = np.where(moving, np.inf, solver.weights)
    known = np.where(
        moving, 0.0, stayer_variances(projector, problem.outcome, problem.resid, total)
    )
    sums = projector.cell_sums(problem.outcome), projector.cell_sums(problem.resid)
    return Units(
        solver, match_noise(solver, moving, *sums, known), _numbered(moving), projector.cell
    )


def cluster_labels(data: Data, level: str) -> Ints:
    """Each row's worker or match. At match level, each row of a stayer is by itself."""
    workers = data.sides[0].codes
    if level == "worker":
        return workers
    matches = matches_of(data)
    alone = len(matches.worker) + np.arange(data.nobs, dtype=np.int32)
    return np.where(matches.is_mover[workers], matches.of_row, alone)


def _by_cluster(problem: Problem, data: Data, level: str) -> Units:
    projector, workers = problem.layout.projector, data.sides[0]
    base, number, via = projector.solver, None, None
    basis = None if problem.border is None else problem.border.basis
    if level == "worker" and basis is None:  # cells stand for their rows, and stayers add nothing
        moving = moving_cells(problem.layout, workers.name)
        number, via, cells = _numbered(moving), projector.cell, np.flatnonzero(moving)
        rows, weight = projector.cells.take(cells), base.weights[cells]
        outcome = projector.cell_sums(problem.outcome)[cells] / weight
        resid = projector.cell_sums(problem.resid)[cells] / weight
        label = rows.columns[:, problem.layout.entries[workers.name].start]
    else:
        rows, outcome, resid = projector.cells.take(projector.cell), problem.outcome, problem.resid
        weight = np.ones(data.nobs) if data.weights is None else data.weights
        label = cluster_labels(data, level)
    clusters = Clusters.of(compact(label, int(label.max()) + 1)[0], rows.columns.shape[1])
    solver = Solver(base.rows, base.weights, base.signs, extra=clusters.entries(rows))
    noise = ClusterNoise.of(
        solver.pattern, clusters, rows, weight, outcome, resid, basis, within=level == "worker"
    )
    return Units(solver, noise, number, via)


def units_of(problem: Problem, data: Data, level: str) -> Units:
    if level == "observation":
        return _by_observation(problem)
    if level == "match" and problem.border is None and problem.layout.projector.signs is not None:
        return _by_collapsed_match(problem, data.sides[0].name)
    return _by_cluster(problem, data, level)
