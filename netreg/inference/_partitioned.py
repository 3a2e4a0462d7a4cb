"""Finish on the partitions what a fit of their reduced panel begins.

Each part holds whole workers, so it finds their effects and residuals from the firms' effects.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats
from netreg.design._census import Choice, Rows
from netreg.design._reduction import Reduced
from netreg.inference._bias import Saturated
from netreg.inference._decomposition import Decomposition, Request, correct, statistics_of
from netreg.inference._least_squares import LeastSquares, least_squares, mean
from netreg.inference._leave_out import match_noise, moving_cells, set_up, stayer_variances
from netreg.inference._parts import Part
from netreg.inference._rank import effects_rank


def firm_side(reduced: Reduced, fit: LeastSquares, effects: Floats | None = None) -> LeastSquares:
    """The fit without its rows and workers, which is what a part needs of it."""
    own = reduced.data.layout.columns[reduced.data.focal.name]
    return replace(
        fit,
        coefs=(fit.coefs if effects is None else effects)[own].copy(),
        loadings=fit.loadings[:, own].copy(),
        resid=np.empty(0),
        within=np.empty((0, len(fit.kept))),
    )


def controls(rows: Rows, fit: LeastSquares) -> Floats:
    return rows.data.exog[:, fit.kept] @ fit.params


def _net(rows: Rows, fit: LeastSquares) -> Floats:
    return rows.data.endog - controls(rows, fit) - fit.coefs[rows.firm]


def worker_effects(rows: Rows, fit: LeastSquares) -> Floats:
    return rows.worker_means(_net(rows, fit))


def residuals(rows: Rows, fit: LeastSquares) -> Floats:
    return rows.within(_net(rows, fit))


def fitted_values(rows: Rows, fit: LeastSquares) -> Floats:
    return rows.data.endog - residuals(rows, fit)


def on_rows(rows: Rows, fit: LeastSquares) -> LeastSquares:
    """The fit, with this part's residuals and covariates net of the effects."""
    within = np.empty((rows.data.nobs, len(fit.kept)), order="F")
    for j, (column, loadings) in enumerate(zip(fit.kept, fit.loadings)):
        within[:, j] = rows.within(rows.data.exog[:, column] - loadings[rows.firm])
    return replace(fit, resid=residuals(rows, fit), within=within)


def _stayer_bias(rows: Rows, fit: LeastSquares, centre: float, total: float) -> float:
    """Σ Bᵢᵢσ̂²ᵢ of var(worker), over stayers. A stayer's error moves its own effect and nothing
    else, so that Bᵢᵢ = wᵢ(1/W − 1/T)/T for a worker of weight W in a total of T."""
    projector = rows.data.layout.projector
    weight = projector.cell_sums(np.ones(rows.data.nobs))
    weight[projector.cell[rows.moving]] = np.inf
    outcome = rows.data.endog - controls(rows, fit) - centre
    variances = stayer_variances(projector, outcome, residuals(rows, fit), weight)
    return float(np.sum((variances * (1 / weight - 1 / total))[weight < np.inf]) / total)


def refit(choice: Choice) -> tuple[Reduced, LeastSquares]:
    reduced = Reduced.of(choice)
    data = reduced.data
    return reduced, least_squares(data.layout.projector, data.endog, data.exog, True)


def decompose(
    fitted: Callable[[], tuple[Reduced, LeastSquares]], request: Request
) -> Decomposition:
    """The match-level decomposition of a leave-out sample.

    Stayers are leaves of the graph, which go first in the elimination. The core, and so each
    random draw, is the same as for the whole data.
    """
    reduced, fit = fitted()  # made here, so that nothing else holds it during the draws
    choice, data, worker = reduced.choice, reduced.data, reduced.data.sides[0].name
    problem, projector = set_up(data, fit, joint=False), data.layout.projector
    solver, total = projector.solver, float(projector.solver.weights.sum())
    rank = effects_rank(data.terms, solver)[0] + reduced.n_merged + len(fit.kept)
    statistics = statistics_of(problem, data, fit, solver, request, choice.nobs - rank)
    sums = projector.cell_sums(problem.outcome), projector.cell_sums(problem.resid)
    noise = match_noise(solver, moving_cells(problem.layout, worker), *sums, 0.0)
    centre = mean(data.endog - data.exog[:, fit.kept] @ fit.params, data.weights)
    of_stayers = choice.total(_stayer_bias, firm_side(reduced, fit), centre, total)
    more = {Part(worker, worker): (reduced.n_merged / total, of_stayers)}
    facts = choice.sample, reduced.levels, reduced.n_movers, fit.kept
    del reduced, data, fit, problem, projector, sums  # the draws want their memory
    try:
        table, leverage = correct(replace(statistics, more_bias=more), solver, noise, None, request)
    except Saturated as found:
        raise InputError(
            f"{int(found.units.sum()):,} matches have leverage one to within rounding. Narrow the "
            "range of the weights."
        ) from None
    return Decomposition(table, *facts, leverage)
