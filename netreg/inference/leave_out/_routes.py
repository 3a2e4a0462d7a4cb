"""The ways to a decomposition: on the pruned rows, or on their reduced panel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from netreg.design._coded_rows import CodedRows
from netreg.design._sample import narrow
from netreg.design._selection import EmptySample, larger_samples, selection_steps
from netreg.inference.leave_out._bias import Saturated
from netreg.inference.leave_out._control_noise import ControlNoise
from netreg.inference.leave_out._decomposition import (
    Decomposition,
    DecompositionOptions,
    check_shown,
    correct,
    count_movers,
    statistics_of,
)
from netreg.inference.leave_out._design import match_units, set_up, stayer_bias, units_of
from netreg.inference.leave_out._error_model import Refits
from netreg.inference.leave_out._merging import gains_from_merging
from netreg.inference.leave_out._parts import VariancePart
from netreg.inference.leave_out._reduction import Reduction, reduce_rows
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._overlap import split_between_effects_and_controls
from netreg.inference.regression._rank import effects_rank

# From the mean outcome net of controls, and the total weight, to what `stayer_bias` gives.
StayerBias = Callable[[float, float], float]


class _NeedsRows(Exception):
    """The controls must stay in the design."""


def decompose(
    refits: Refits, options: DecompositionOptions, sample: str = "leave_out"
) -> Decomposition:
    """Prune to the rows that can be left out, refit if any went, and correct."""
    found = _if_reducible(refits, options, sample) or options.errors.settle(
        refits, partial(_on_rows, options), sample=sample, any_order=True
    )
    if sample != "leave_out" or options.errors.level == "worker":
        return found
    return replace(found, larger_samples=tuple(larger_samples(refits.data, found.sample)))


def _on_rows(
    options: DecompositionOptions, fitted: list[tuple[CodedRows, LeastSquares]], joint: bool
) -> Decomposition:
    data, fit = fitted.pop()
    rows, kept, levels = data.sample, fit.kept, {term.group: term.size for term in data.sides}
    (movers, employer), split = count_movers(data), split_between_effects_and_controls(data, fit)
    design = set_up(data, fit, joint, options.shown)
    check_shown(data, options.shown)
    units, border = units_of(design, data, options.errors.level), design.border
    rank = effects_rank(data.terms, data.layout.absorber.solver)[0] + len(kept)
    statistics = statistics_of(design, data, fit, units.solver, options, data.nobs - rank, joint)
    del data, fit, design  # the rows are not needed again, and the draws want their memory
    try:
        table, leverage = correct(statistics, units.solver, units.noise, border, options)
    except Saturated as found:
        raise Saturated(units.rows(found.units)) from None
    return Decomposition(table, rows, levels, movers, kept, leverage, joint, employer, split)


def _if_reducible(
    refits: Refits, options: DecompositionOptions, sample: str
) -> Decomposition | None:
    """A refit that is too large to be kept for other figures need not have the stayers' rows."""
    data, errors = refits.data, options.errors
    is_plain = len(data.terms) == 2 and gains_from_merging(data, errors.level)
    if not (refits.is_large and is_plain) or options.by_level or errors.controls == "joint":
        return None

    def fitted() -> tuple[Reduction, LeastSquares, StayerBias]:
        rows = narrow(data.sample, selection_steps(data, errors.rule(refits, sample)))
        refits.release()
        reduced, stays = reduce_rows(data, rows)
        fit = fit_rows(reduced.data, refits.fit.kept)
        if errors.is_joint(reduced.data, fit, lambda *_: reduced_gauge(reduced, fit)):
            raise _NeedsRows

        def of_stayers(centre: float, total: float) -> float:
            outcome = data.endog - centre
            for column, slope in zip(fit.kept, fit.params):
                outcome -= slope * data.exog[:, column]
            return stayer_bias(data.layout.absorber, stays, outcome, total)

        return reduced, fit, of_stayers

    try:
        return decompose_reduced(fitted, options)
    except (_NeedsRows, EmptySample, Saturated):  # for which `ErrorModel.settle` has remedies
        return None


def reduced_gauge(reduced: Reduction, fit: LeastSquares) -> float:
    nobs = reduced.data.sample.nobs - reduced.n_merged
    return ControlNoise(reduced.data, fit).for_components(nobs)


def decompose_reduced(
    fitted: Callable[[], tuple[Reduction, LeastSquares, StayerBias]], options: DecompositionOptions
) -> Decomposition:
    """Leave out the matches of a leave-out sample, with the covariates taken as known."""
    reduced, fit, of_stayers = fitted()  # made here, so that nothing else holds them in the draws
    data, worker = reduced.data, reduced.data.sides[0].name
    design, solver = set_up(data, fit, joint=False), data.layout.absorber.solver
    rank = effects_rank(data.terms, solver)[0] + reduced.n_merged + len(fit.kept)
    units, total = match_units(design, data, with_stayers=False), float(solver.weights.sum())
    statistics = statistics_of(design, data, fit, units.solver, options, data.sample.nobs - rank)
    centre = mean(data.endog - data.exog[:, fit.kept] @ fit.params, data.weights)
    more = {VariancePart(worker, worker): (reduced.n_merged / total, of_stayers(centre, total))}
    (movers, employer), split = count_movers(data), split_between_effects_and_controls(data, fit)
    facts = data.sample, reduced.levels, movers, fit.kept
    del reduced, data, fit, of_stayers, design, solver
    statistics = replace(statistics, more_bias=more)
    table, leverage = correct(statistics, units.solver, units.noise, None, options)
    return Decomposition(table, *facts, leverage, False, employer, split)
