"""Finish on the partitions what a fit of their reduced panel begins.

Each shard holds whole workers, so it finds their effects and residuals from the firms' effects.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.inference.leave_out._bias import Saturated
from netreg.inference.leave_out._control_noise import ControlNoise, has_controls
from netreg.inference.leave_out._decomposition import (
    Decomposition,
    DecompositionOptions,
    correct,
    count_movers,
    statistics_of,
)
from netreg.inference.leave_out._design import match_units, set_up, stayer_variances
from netreg.inference.leave_out._error_model import warn_of_partial
from netreg.inference.leave_out._parts import VariancePart
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._overlap import split_between_effects_and_controls
from netreg.inference.regression._rank import effects_rank
from netreg.partitioned._census import CensusSample, ShardRows
from netreg.partitioned._reduction import ReducedPanel


def firm_side(reduced: ReducedPanel, fit: LeastSquares) -> LeastSquares:
    """The fit without its rows and workers, which is what a shard needs of it."""
    own = reduced.data.layout.columns[reduced.data.focal.name]
    return replace(
        fit,
        coefs=fit.coefs[own].copy(),
        loadings=fit.loadings[:, own].copy(),
        resid=np.empty(0),
        within=np.empty((0, len(fit.kept))),
    )


def controls(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.exog[:, fit.kept] @ fit.params


def _net(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.endog - controls(rows, fit) - fit.coefs[rows.firm]


def shard_worker_effects(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.worker_means(_net(rows, fit))


def residuals(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.within(_net(rows, fit))


def fitted_values(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.endog - residuals(rows, fit)


def on_rows(rows: ShardRows, fit: LeastSquares) -> LeastSquares:
    """The fit, with this shard's residuals and covariates net of the effects."""
    within = np.empty((rows.data.nobs, len(fit.kept)), order="F")
    for j, (column, loadings) in enumerate(zip(fit.kept, fit.loadings)):
        within[:, j] = rows.within(rows.data.exog[:, column] - loadings[rows.firm])
    return replace(fit, resid=residuals(rows, fit), within=within)


def _stayer_bias(rows: ShardRows, fit: LeastSquares, centre: float, total: float) -> float:
    """Σ Bᵢᵢσ̂²ᵢ of var(worker), over stayers. A stayer's error moves its own effect and nothing
    else, so that Bᵢᵢ = wᵢ(1/W − 1/T)/T for a worker of weight W in a total of T."""
    absorber = rows.data.layout.absorber
    weight = absorber.cell_sums(np.ones(rows.data.nobs))
    weight[absorber.cell[rows.moving]] = np.inf
    outcome = rows.data.endog - controls(rows, fit) - centre
    variances = stayer_variances(absorber, outcome, residuals(rows, fit), weight)
    return float(np.sum((variances * (1 / weight - 1 / total))[weight < np.inf]) / total)


def refit(choice: CensusSample, kept: Ints) -> tuple[ReducedPanel, LeastSquares]:
    reduced = ReducedPanel.of(choice)
    return reduced, fit_rows(reduced.data, kept)


def check_controls(reduced: ReducedPanel, fit: LeastSquares) -> None:
    if has_controls(reduced.data, fit):
        ratio = ControlNoise(reduced.data, fit).for_components(
            reduced.choice.nobs - reduced.n_merged
        )
        warn_of_partial(ratio, "controls='joint' needs the rows in memory.")


def decompose_reduced(
    fitted: Callable[[], tuple[ReducedPanel, LeastSquares]], options: DecompositionOptions
) -> Decomposition:
    """The match-level decomposition of a leave-out sample.

    Stayers are leaves of the graph, which go first in the elimination. The core, and so each
    random draw, is the same as for the whole data.
    """
    reduced, fit = fitted()  # made here, so that nothing else holds it during the draws
    choice, data, worker = reduced.choice, reduced.data, reduced.data.sides[0].name
    design, absorber = set_up(data, fit, joint=False), data.layout.absorber
    solver, total = absorber.solver, float(absorber.solver.weights.sum())
    rank = effects_rank(data.terms, solver)[0] + reduced.n_merged + len(fit.kept)
    units = match_units(design, data, with_stayers=False)
    statistics = statistics_of(design, data, fit, units.solver, options, choice.nobs - rank)
    check_controls(reduced, fit)
    centre = mean(data.endog - data.exog[:, fit.kept] @ fit.params, data.weights)
    of_stayers = choice.total(_stayer_bias, firm_side(reduced, fit), centre, total)
    more = {VariancePart(worker, worker): (reduced.n_merged / total, of_stayers)}
    (movers, employer), split = count_movers(data), split_between_effects_and_controls(data, fit)
    facts = choice.sample, reduced.levels, movers, fit.kept
    del reduced, data, fit, design, absorber, solver  # the draws want their memory
    try:
        table, leverage = correct(
            replace(statistics, more_bias=more), units.solver, units.noise, None, options
        )
    except Saturated as found:
        raise InputError(
            f"{int(found.units.sum()):,} matches have leverage one to within rounding. Narrow the "
            "range of the weights."
        ) from None
    return Decomposition(table, *facts, leverage, False, employer, split)
