"""The ways to a decomposition: on the pruned rows, or on their reduced panel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import narrow
from netreg.design.selection._selection import EmptySample, larger_samples, selection_steps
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
from netreg.inference.leave_out._error_model import NEGLIGIBLE, Refits
from netreg.inference.leave_out._merging import gains_from_merging
from netreg.inference.leave_out._parts import VariancePart
from netreg.inference.leave_out._reduction import Reduction, columns_of, reduce_rows
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._overlap import split_between_effects_and_controls
from netreg.inference.regression._rank import effects_rank, needed_terms

# Further effects of up to so many levels, such as years, can be reduced as dummies.
_FEW_LEVELS = 24
# From the mean outcome net of controls, and the total weight, to what `stayer_bias` gives.
StayerBias = Callable[[float, float], float]


class _NeedsRows(Exception):
    """A control is collinear on the pruned sample, or its noise may matter."""


def decompose(
    refits: Refits, options: DecompositionOptions, sample: str = "leave_out"
) -> Decomposition:
    """Prune to the rows that can be left out, refit if any went, and correct."""
    found = _on_reduced_rows(refits, options, sample) if _is_reducible(refits, options) else None
    found = found or options.errors.settle(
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


def _is_reducible(refits: Refits, options: DecompositionOptions) -> bool:
    """Whether the refit is of no use to other figures, and the stayers' rows of none to this."""
    data, errors = refits.data, options.errors
    further = [term for term in data.terms if term not in data.main_terms]
    return (
        not (refits.keeps_refit or options.by_level or errors.controls == "joint")
        and gains_from_merging(data, errors.level)
        and all(term.is_intercept and term.size > 1 for term in further)
        and sum(term.size for term in further) <= _FEW_LEVELS
        and (not further or len(needed_terms(data.terms)) == len(data.terms))
    )


def _on_reduced_rows(
    refits: Refits, options: DecompositionOptions, sample: str
) -> Decomposition | None:
    """None in every case for which the route on the rows has a remedy or a warning."""
    data, errors = refits.data, options.errors

    def fitted() -> tuple[Reduction, LeastSquares, StayerBias]:
        rows = narrow(data.sample, selection_steps(data, errors.rule(refits, sample)))
        refits.release()
        reduced, stays = reduce_rows(data, rows)
        dummies = len(reduced.data.exog_names) - len(data.exog_names)
        allowed = np.append(np.arange(dummies), dummies + refits.fit.kept)
        if len((fit := fit_rows(reduced.data, allowed)).kept) < len(allowed):
            raise _NeedsRows
        is_gauged = len(allowed) and (errors.controls == "auto" or errors.warns)
        times = 2 if dummies else 1  # as further effects count on the rows
        if is_gauged and times * reduced_gauge(reduced, fit) > NEGLIGIBLE:
            raise _NeedsRows

        def of_stayers(centre: float, total: float) -> float:
            outcome, columns = data.endog - centre, columns_of(data)[1][1:]
            for j, slope in zip(fit.kept, fit.params):
                outcome -= slope * columns[j]
            return stayer_bias(data.main_layout.absorber, stays, outcome, total)

        return reduced, fit, of_stayers

    try:
        return replace(decompose_reduced(fitted, options), kept=refits.fit.kept)
    except (_NeedsRows, EmptySample, Saturated):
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
