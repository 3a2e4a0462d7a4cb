"""A regression of another outcome on the estimated effects: from its formula to its results."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError, collecting, suggestion, warn
from netreg._options import EvalEnv
from netreg._types import Bools, Floats, Ints
from netreg.design.arguments._observables import read_outcome, with_observables
from netreg.design.formula._formula import pieces, unquote
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._terms import Term
from netreg.inference.effects._assumptions import values_made_of
from netreg.inference.effects._effect_moments import EffectMoments
from netreg.inference.effects._effect_regression import EffectRegression
from netreg.inference.effects._second_stage import independent_observables
from netreg.inference.leave_out._moments import check_identified, check_intercepts
from netreg.inference.leave_out._sample import MISLEADING
from netreg.inference.regression._cov_types import cluster_codes
from netreg.inference.regression._rank import is_constant_within
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import group_count, group_mean, group_sum
from netreg.models.twfe._cautions import is_by_level
from netreg.models.twfe._request import Request, algorithm_fact
from netreg.models.twfe._second_stage import EffectRegressionResults
from netreg.report._words import stem_of

# A longer list is taken to hold a cluster for each row.
_MAX_WAYS = 5


def _split_formula(formula: object, data: CodedRows) -> tuple[str, list[str], str]:
    """The left side, the terms whose effects are regressors, and the rest of the right side."""
    sides = pieces(formula, "~") if isinstance(formula, str) else []
    parts = pieces(sides[1], "+") if len(sides) == 2 and sides[0] else []
    found = [re.fullmatch(r"effect\((.+)\)", part) for part in parts]
    rest = " + ".join(part for part, match in zip(parts, found) if not match)
    if not any(found) or re.search(r"\b(effect|fe)\(", rest) or "|" in rest or "." in parts:
        raise InputError(
            "Expected a formula such as 'profit ~ effect(firm) + x', in which each effect() is a "
            "term of its own, and the intercept stays. For further dummies write C(year). Got "
            f"{formula!r}."
        )
    if re.search(r"\beffect\(", sides[0]):
        raise InputError("An effect cannot be the left side of regress. Use project() for that.")
    terms = [data.term(unquote(match[1].strip())) for match in found if match]
    return sides[0], list(dict.fromkeys(term.name for term in terms)), rest or "1"


def _checked(ways: dict[str, Ints]) -> dict[str, Ints]:
    if not ways:
        raise InputError("cluster is empty. Name a column, or leave it out for the default.")
    if single := [name for name, codes in ways.items() if not codes.max()]:
        raise InputError(
            f"The rows that count lie in a single cluster of {single[0]}, which gives no standard "
            "error."
        )
    return ways


def _clusters(rows: CodedRows, cluster: Any, names: Sequence[str]) -> dict[str, Ints]:
    """By default the firm, and any term whose effect is a regressor. If the left side varies within
    firms, the worker is added, since a worker's rows at several firms then share a part of it."""
    if cluster is None:
        sides = [rows.focal] if is_constant_within(rows.focal, rows.endog) else rows.sides[::-1]
        terms = {term.group: term for term in (*sides, *map(rows.term, names))}
        return _checked({name: term.codes for name, term in terms.items()})
    if isinstance(cluster, pd.DataFrame):
        cluster = [cluster[name] for name in cluster]
    is_several = isinstance(cluster, list | tuple) and len(cluster) <= _MAX_WAYS
    found: dict[str, Ints] = {}
    for way in cluster if is_several else [cluster]:
        name, codes, _ = cluster_codes(rows, way)
        found[f"{name} {len(found) + 1}" if name in found else name] = codes
    return _checked(found)


def _related_columns(related: str | Sequence[str], covariates: list[str]) -> Ints:
    """A name is that of a coefficient, or of a term or a column that has several dummies."""
    known = {
        at: {name.replace(" ", ""), name.partition("[")[0].replace(" ", ""), stem_of(name)}
        for at, name in enumerate(covariates)
        if name != "Intercept"
    }
    columns = set()
    for name in [related] if isinstance(related, str) else related:
        if not (own := {at for at in known if known[at] & {name, name.replace(" ", "")}}):
            hint = suggestion(name, [covariates[at] for at in known])
            raise InputError(
                f"related must name covariates of the formula. There is no {name!r}.{hint}"
            )
        columns |= own
    return np.array(sorted(columns), int)


def _observed(
    request: Request, left: str, right: str, eval_env: EvalEnv
) -> tuple[Request, CodedRows]:
    """The request on the rows that stay in the fit, and the rows that have both sides of the
    formula, with those as their outcome and covariates. A row that does not count may lack them."""
    data, target = request.refits.data, request.errors.target
    label, outcome = read_outcome(data, left, eval_env)
    has_left = ~np.isnan(outcome)
    rows = with_observables(data.narrowed({"": has_left}), right, eval_env)
    if "Intercept" not in rows.exog_names:
        raise InputError(
            "The level of the effects is arbitrary, so regress needs an intercept. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    has_both = rows.sample.mask[data.sample.mask]
    is_idle = False if target is None else target[data.sample.mask] == 0
    steps = {f"missing {label}": has_left | is_idle, "missing observable": has_both | is_idle}
    return request.on_rows(steps), rows.with_values(endog=outcome[has_both], endog_name=label)


def _counted(rows: CodedRows, sample: Sample, target: Floats | None) -> CodedRows:
    """Those of the `rows` that are in the leave-out `sample` and count, with their weights."""
    if target is not None:
        sample = narrow(sample, {"target weight zero": target[sample.mask] > 0})
        if not sample.nobs:
            raise InputError("The target weights are zero in every row of the leave-out sample.")
        rows = rows.with_values(weights=target[rows.sample.mask])
    return replace(rows.restricted(sample), sample=sample)


def _padded(values: np.ndarray, counts: Bools) -> np.ndarray:
    """With zeros for the rows that do not count."""
    found = np.zeros((len(counts), *values.shape[1:]), values.dtype)
    found[counts] = values
    return found


def _on_all_rows(
    q: Floats, x: Floats, weights: Floats, counts: Bools, firms: Term
) -> tuple[Floats, Floats, Floats]:
    """The variables of the rows that count, for all the rows of the design.

    The correction reads the part of x that the effects fit, which depends on every row. So a row
    that does not count takes its firm's means of x, or the overall means if no row there counts.
    A covariate that is constant within firms then stays constant within them.
    """
    if counts.all():
        return q, x, weights
    codes = firms.codes[counts]
    means = np.column_stack([group_mean(codes, column, weights, firms.size) for column in x.T])
    means[group_count(codes, firms.size) == 0] = weights @ x / weights.sum()
    filled = means[firms.codes]
    filled[counts] = x
    return _padded(q, counts), filled, _padded(weights, counts)


def _warn_of_related(found: EffectRegression, covariates: Sequence[str], data: CodedRows) -> None:
    """The fit's controls are left alone, since it takes them to be unrelated to its errors."""
    controls = {
        "Intercept",
        *data.exog_names,
        *(t.group for t in data.terms if t not in data.main_terms),
    }
    free = [j for j, name in enumerate(covariates) if not controls & {name, stem_of(name)}]
    columns, shift = found.overlooked(free)
    if shift > MISLEADING:
        names = [covariates[j] for j in columns]
        given = repr(names[0] if len(names) == 1 else names)
        text = (
            f"The errors of {', '.join(names)} are related to those of {data.endog_name}, and so "
            f"to the noise in the effects. That biases the coefficients by up to {shift:.1f} "
            f"standard errors. Add {given} to related= to correct it."
        )
        warn(Doubt(text))


def _warn_of_made_outcome(request: Request, rows: CodedRows) -> None:
    """The fitted outcome itself does no harm, since each row of it has only its own error."""
    data = request.refits.data
    if not is_by_level(rows, rows.endog):
        return
    what = values_made_of(data, request.refits.fit, data.restricted(rows.sample), rows.endog)
    if what not in (None, data.endog_name):
        text = (
            f"{rows.endog_name} looks as if it were made of {what}. If so, each of its values "
            "holds the errors of many rows, and the correction removes only a part of the bias. "
            "Make it from other variables, or from other years."
        )
        warn(Doubt(text))


def _warn_of_stayers(
    request: Request, moments: EffectMoments, found: EffectRegression, at: int, left: str
) -> None:
    """For the workers' effects, which are the regressor `at`."""
    data = request.refits.data
    row = f"effect({data.sides[0].name})"
    sampling, error = found.tolerance(at)
    share = group_sum(moments.effects.design_unit, moments.share, sampling.units.n)
    with collecting() as said:
        request.stayer_check().warn_of(sampling, error, "the coefficients", [row], share)
    if not said and found.missed_for_stayers(at) > MISLEADING:
        said.append(
            Doubt(
                f"{left} moves with the errors of {data.endog_name} in other rows of the same job. "
                "A stayer's job cannot be left out, so the coefficients may be biased by more "
                "than their intervals allow. Fit the movers alone for figures without that bias.",
                [row],
            )
        )
    for text in said:
        warn(text)


def regress(
    request: Request, formula: str, cluster: Any, related: str | Sequence[str], eval_env: EvalEnv
) -> EffectRegressionResults:
    data, target = request.refits.data, request.errors.target
    check_intercepts(data, "regress")
    left, names, right = _split_formula(formula, data)
    for name in names:
        request.errors.check_term(data, name)
    for name in (further := [name for name in names if data.term(name) not in data.main_terms]):
        request = request.with_joint_controls(repr(name))
    request, rows = _observed(request, left, right, eval_env)
    # Target weights belong to the regression alone. Its design is that of the fit.
    plain = replace(request, errors=replace(request.errors, target=None))
    design = plain.design()
    check_identified(design.data, further)
    rows = _counted(rows, design.sample, target)
    _warn_of_made_outcome(request, rows)
    kept, ways = independent_observables(rows)[0], _clusters(rows, cluster, names)
    covariates, counts = [rows.exog_names[j] for j in kept], rows.sample.mask[design.sample.mask]
    shared, x = _related_columns(related, covariates), rows.exog[:, kept]
    refit, weights = request.refits.behind(design), rows.weights
    level = refit.data.term(further[0]) if further else refit.data.focal
    variables = _on_all_rows(
        rows.endog, x, np.ones(rows.nobs) if weights is None else weights, counts, level
    )
    moments = EffectMoments(refit, plain.errors, design, names, *variables, shared)
    found = EffectRegression(moments, [_padded(codes, counts) for codes in ways.values()])
    if (worker := data.sides[0].name) in names and len(data.sides) == 2:
        _warn_of_stayers(request, moments, found, names.index(worker), rows.endog_name)
    _warn_of_related(found, covariates, data)
    effects = np.compress(counts, moments.effects.values, axis=0)
    shown = replace(
        rows,
        covariates=Columns.of(np.vstack([effects.T, x.T]).T),
        exog_names=(*(f"effect({name})" for name in names), *covariates),
        source=replace(rows.source, traits=None),
    )
    facts = {"Formula": formula, "Outcome": rows.endog_name, "Effects on": data.endog_name}
    facts |= request.facts(design) | {"Algorithm": algorithm_fact(found.draws)}
    if len(shared):
        facts["Related covariates"] = ", ".join(covariates[j] for j in shared)
    sizes = {name: int(codes.max()) + 1 for name, codes in ways.items()}
    return EffectRegressionResults(shown, data, found, sizes, facts)
