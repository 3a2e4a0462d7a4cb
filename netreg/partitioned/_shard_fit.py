"""Finish on the partitions what a fit of their reduced panel begins.

Each shard holds whole workers, so it finds their effects and residuals from the firms' effects.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.inference.leave_out._bias import Saturated
from netreg.inference.leave_out._control_noise import has_controls
from netreg.inference.leave_out._decomposition import (
    Decomposition,
    DecompositionOptions,
)
from netreg.inference.leave_out._design import stayer_bias
from netreg.inference.leave_out._error_model import warn_of_partial
from netreg.inference.leave_out._routes import StayerBias, decompose_reduced, reduced_gauge
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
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
    absorber = rows.data.layout.absorber
    stays = np.ones(len(absorber.cells), bool)
    stays[absorber.cell[rows.moving]] = False
    return stayer_bias(absorber, stays, rows.data.endog - controls(rows, fit) - centre, total)


def refit(choice: CensusSample, kept: Ints) -> tuple[ReducedPanel, LeastSquares]:
    reduced = ReducedPanel.of(choice)
    return reduced, fit_rows(reduced.data, kept)


def check_controls(reduced: ReducedPanel, fit: LeastSquares) -> None:
    if has_controls(reduced.data, fit):
        warn_of_partial(reduced_gauge(reduced, fit), "controls='joint' needs the rows in memory.")


def decompose_shards(
    refitted: Callable[[], tuple[ReducedPanel, LeastSquares]], options: DecompositionOptions
) -> Decomposition:
    def fitted() -> tuple[ReducedPanel, LeastSquares, StayerBias]:
        reduced, fit = refitted()
        check_controls(reduced, fit)
        return reduced, fit, partial(reduced.choice.total, _stayer_bias, firm_side(reduced, fit))

    try:
        return decompose_reduced(fitted, options)
    except Saturated as found:
        raise InputError(
            f"{int(found.units.sum()):,} matches have leverage one to within rounding. Narrow the "
            "range of the weights."
        ) from None
