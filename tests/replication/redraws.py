"""The inferential calls on a TWFE fit, repeated quickly for new outcomes on the same rows.

Each function makes its public call once, and returns that result with a function that gives the
same for any outcome, without the work that depends on the design alone.
"""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy import stats

import netreg as nr
from netreg.inference.effects import _comparison, _leave_out_method
from netreg.inference.effects._inference import EffectInference
from netreg.inference.effects._unit_errors import UnitErrors
from netreg.inference.leave_out._design import net_of_controls, set_up
from netreg.inference.leave_out_se import _restriction_tests, _unit_system, _variance_model
from netreg.inference.leave_out_se._restriction_tests import many_restrictions
from netreg.inference.regression._linear_fit import fit_rows
from netreg.models.twfe import _results
from netreg.results._variance_components import figures_of


@contextmanager
def rough_probes():
    """Sums over pairs of units by fresh random probes, which add up to 5% of noise to an error."""
    with (
        mock.patch.object(_unit_system, "EXACT_UNITS", 0),
        mock.patch.object(_variance_model, "_PROBE_ERROR", 0.1),
        mock.patch.object(_restriction_tests, "_SIMULATIONS", 4000),
    ):
        yield


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def changed(original, **attributes):
    other = object.__new__(type(original))
    vars(other).update(vars(original) | attributes)
    return other


def refitted(data, kept, values):
    data = data.with_values(endog=values)
    return data, fit_rows(data, kept)


def resampled(sampling, values, seed):
    data, fit = refitted(sampling.data, sampling.fit.kept, values)
    design, model = set_up(data, fit, sampling.joint), sampling.variance_design
    sampling.system.algorithm = replace(sampling.system.algorithm, seed=seed)
    outcome = sampling.outcome_of(data, design)
    variances = model.fit(outcome.resid)
    return changed(
        sampling, data=data, fit=fit, design=design, outcome=outcome, variances=variances
    )


def forms(vc, rows):
    """To rows of estimate, error and bounds."""
    inference, first = figures_of(vc).inference, vc.conf_int().loc[rows]

    def again(y, seed):
        sampling = resampled(inference.sampling, y[vc.sample.mask], seed)
        own, found = changed(inference, sampling=sampling, outcome=sampling.outcome, _limits={}), []
        for row in rows:
            spectrum = own.spectrum(row)
            estimate, limit = spectrum.matrix.estimate(sampling.outcome), own.limit(row, 0)
            bounds = own.limit(row, spectrum.weak_directions()).interval(estimate, 0.05, True)
            found.append([estimate, limit.error, *bounds])
        return np.array(found)

    return np.column_stack([vc.table["leave_out"][rows], vc.bse[rows], first]), again


def effects(res, pairs, truth):
    """To rows for each effect and each of the `pairs`; then a p-value and a mean of squares."""

    def rows(table, contrast, test, mean):
        last = [[test.pvalue, mean["corrected"], 0, 0]]
        return np.vstack([table.to_numpy()[:, :4], contrast.to_numpy()[:, :4], last])

    with spy(EffectInference, "table") as seen:
        table = res.effect_table()
    inference = seen.call_args.args[0]
    method = inference.method

    def again(y, seed):
        sampling = resampled(method.units.sampling, y, seed)
        model = replace(method.model, fit=sampling.fit)
        own = changed(method, model=model, _kept=model, units=UnitErrors(sampling))
        found = replace(inference, method=own)
        return rows(
            found.table(None, 0.05),
            found.contrast(pairs, 0.05),
            found.test(pairs, truth),
            found.mean(np.square, None),
        )

    others = res.contrast(pairs), res.test_effects(pairs, truth), res.effect_mean(np.square)
    return rows(table, *others), again


def projection(res, term, observable):
    with spy(_results, "second_stage") as seen:
        first = res.project(term, observable)
    sampling, *rest = seen.call_args.args

    def again(y, seed):
        found = _results.second_stage(resampled(sampling, y[first.sample.mask], seed), *rest)
        slope, error = found.params[1], found.covariance[1, 1] ** 0.5
        return np.array([slope, error, *stats.norm.interval(0.95, slope, error)])

    return np.array([first.params.iloc[1], first.bse.iloc[1], *first.conf_int().iloc[1]]), again


def equal_effects(res):
    with spy(_leave_out_method, "many_restrictions") as seen:
        first = res.test_equal_effects().statistic
    sampling, matrix, _ = seen.call_args.args

    def again(y, seed):
        own = resampled(sampling, y[sampling.data.sample.mask], seed)
        return many_restrictions(own, matrix, own.outcome)

    return first, again


def comparison(fits, groups):
    """`groups` mark the rows of each fit."""
    with spy(_comparison, "many_restrictions") as seen, spy(_comparison, "stack") as stacked:
        first = nr.compare_effects(*fits).test.statistic
    sampling, matrix, _ = seen.call_args.args
    samples = stacked.call_args.args
    pruned = [_results.refits_of(f).pruned(s.sample, "leave_out") for f, s in zip(fits, samples)]
    is_joint = sampling.design.controls is not None

    def again(y, seed):
        values = [y[group][rows.sample.mask] for group, rows in zip(groups, samples)]
        if not is_joint:
            refits = (refitted(data, fit.kept, v) for (data, fit), v in zip(pruned, values))
            values = [net_of_controls(*refit).endog for refit in refits]
        own = resampled(sampling, np.concatenate([v - v.mean() for v in values]), seed)
        return many_restrictions(own, matrix, own.outcome)

    return first, again
