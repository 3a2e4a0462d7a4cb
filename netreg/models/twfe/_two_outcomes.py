"""What `TWFEResults` offers for a second outcome: cross components, and regressions on effects."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import Doubt, InputError, count, suggestion, warn
from netreg._options import ColumnOrValues, ErrorOptions, EvalEnv
from netreg._quantities import Quantity
from netreg._types import Floats, Ints
from netreg.base._target import counted_rows
from netreg.design.arguments._observables import read_outcome, with_observables
from netreg.design.formula._formula import pieces, unquote
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._packed import PackedColumn
from netreg.inference.effects._assumptions import values_made_of
from netreg.inference.effects._effect_moments import EffectMoments
from netreg.inference.effects._effect_regression import EffectRegression
from netreg.inference.effects._second_stage import independent_observables
from netreg.inference.leave_out._moments import MomentBuilder, check_identified, check_intercepts
from netreg.inference.leave_out._table import EstimateTable, TableRow, VariancePart
from netreg.inference.leave_out_se._cross_forms import CrossForms
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.inference.regression._cov_types import cluster_codes
from netreg.inference.regression._rank import is_nested
from netreg.linalg._columns import Columns
from netreg.models.twfe._cautions import warn_of_ceiling
from netreg.models.twfe._description import method_notes
from netreg.models.twfe._request import Request, algorithm_fact, outcome_sets
from netreg.models.twfe._second_stage import EffectRegressionResults
from netreg.models.twfe._section import SectionResults
from netreg.report._words import stem_of
from netreg.results._figures import Figures
from netreg.results._variance_components import VarianceComponents

# A longer list is taken to hold a cluster for each row.
_MAX_WAYS = 5


def _on_rows(request: Request, rows: CodedRows) -> Request:
    """The request on the rows that have the second outcome, with a warning if some lack it."""
    if lost := request.refits.data.nobs - rows.nobs:
        warn(
            f"{count(lost, 'row')} of the fit lack a variable of this call, or give NaN in one of "
            "its expressions. They are dropped, and the effects are fitted again on the rest."
        )
        return replace(
            request, refits=request.refits.on(request.refits.data.restricted(rows.sample))
        )
    return request


def _cross_rows(names: Sequence[str], parts: list[Any], outcomes: Sequence[str]) -> list[TableRow]:
    """A moment's key is its form, and the outcomes of its left and of its right effects."""

    def key(a: str, b: str, first: int, second: int) -> tuple[int, int, int]:
        if VariancePart(a, b) in parts:
            return parts.index(VariancePart(a, b)), first, second
        return parts.index(VariancePart(b, a)), second, first

    covariances, correlations = [], []
    for a, b in sorted(product(names, repeat=2), key=lambda pair: pair[0] != pair[1]):
        words = f"of {a} effects on {outcomes[0]} and {b} effects on {outcomes[1]}"
        own, over = {key(a, b, 0, 1): 1.0}, (key(a, a, 0, 0), key(b, b, 1, 1))
        cov, corr = Quantity.cov(a, b), Quantity.corr(a, b)
        covariances.append(TableRow(replace(cov, words=f"Covariance {words}"), own))
        corr = replace(corr, words=f"Correlation {words}")
        correlations.append(TableRow(corr, own, over=over, same_units=False))
    return covariances + correlations


def _warn_of_stayers(request: Request, outcomes: TwoOutcomes, row: str, error: float) -> None:
    what = f"{row} and the correlations"
    request.stayer_check().warn_of(outcomes.samplings[0], error * outcomes.scale, what, [row])


def cross_components(request: Request, name: str, outcome: Floats) -> Figures:
    """`outcome` has a value, or NaN, for each row of the fit."""
    data = request.refits.data
    request = _on_rows(request, data.narrowed({f"missing {name}": ~np.isnan(outcome)}))
    rows = request.refits.data
    values = outcome[rows.sample.mask[data.sample.mask]]
    if not any(is_nested(term, pd.factorize(values)[0].astype(np.int32)) for term in rows.sides):
        warn_of_ceiling(rows.with_values(endog=values, endog_name=name))
    design = request.design()
    first, builder = request.refits.behind(design), MomentBuilder(design)
    by_row = np.zeros(len(data.sample.mask))
    by_row[data.sample.mask] = outcome
    second = first.with_outcome(by_row[design.sample.mask])
    outcomes = TwoOutcomes(design, request.errors, first, second)
    names, parts = [term.name for term in builder.terms], builder.parts().of_effects
    moments = {part: builder.of_everyone(part) for part in parts}
    both = data.endog_name, name
    forms = CrossForms(outcomes, moments, _cross_rows(names, parts, both))
    estimates = forms.estimates
    whole = estimates.table
    shown = EstimateTable(
        whole.rows, ("plugin", "leave_out"), whole.values[:, ::2], whole.mc_error, whole.draws
    )
    if undefined := [
        row.quantity.label
        for row in estimates.rows
        if any(estimates.values[key][0, 2] <= 0 for key in row.over or ())
    ]:
        cause = "A corrected variance is not positive"
        if forms.lacking:
            term, at = forms.lacking[0]
            cause = f"The variance of the {term} effects on {both[at]} is zero"
        warn(Doubt(f"{cause}, so the correlations that divide by it are undefined.", undefined))
    notes = [
        f"In each pair, the first name is an effect on {data.endog_name}, and the second on {name}."
    ]
    notes += method_notes(design, f"cov({names[0]}, {names[0]})")
    figures = forms.figures()
    if len(data.sides) == 2:  # The first row is that of the workers' effects.
        figures[0].caution = partial(_warn_of_stayers, request, outcomes, whole.rows[0].label)
    return Figures.of(
        shown,
        design.sample,
        {"Second outcome": name} | request.target_facts(design),
        outcomes=both,
        counts=request.counts(design),
        left_out=design.level,
        joint=design.joint,
        notes=notes + request.notes(design, shown.rows),
        inference=FormInference(figures, doubts_errors=True),
        backing=request.backing(design, partial(outcome_sets, other=by_row)),
    )


def _split_formula(formula: object, data: CodedRows) -> tuple[str, list[str], str]:
    """The left side, the terms whose effects are regressors, and the rest of the right side."""
    sides = pieces(formula, "~") if isinstance(formula, str) else []
    parts = pieces(sides[1], "+") if len(sides) == 2 and sides[0] else []
    found = [re.fullmatch(r"effect\((.+)\)", part) for part in parts]
    rest = " + ".join(part for part, match in zip(parts, found) if not match)
    if not any(found) or re.search(r"\b(effect|fe)\(", rest) or "|" in rest or "." in parts:
        raise InputError(
            "Expected a formula such as 'profit ~ effect(firm) + x', in which each effect() is a "
            f"term of its own. For further dummies write C(year). Got {formula!r}."
        )
    if re.search(r"\beffect\(", sides[0]):
        raise InputError("An effect cannot be the left side of regress. Use project() for that.")
    terms = [data.term(unquote(match[1].strip())) for match in found if match]
    return sides[0], list(dict.fromkeys(term.name for term in terms)), rest or "1"


def _clusters(rows: CodedRows, cluster: Any, names: Sequence[str]) -> dict[str, Ints]:
    """By default the firm, the worker, and any further term whose effect is a regressor: rows that
    share an effect also share whatever else the left side owes to that level."""
    if cluster is None:
        return {term.group: term.codes for term in (*rows.sides[::-1], *map(rows.term, names))}
    is_several = isinstance(cluster, list | tuple) and 0 < len(cluster) <= _MAX_WAYS
    found: dict[str, Ints] = {}
    for way in cluster if is_several else [cluster]:
        name, codes, _ = cluster_codes(rows, way)
        found[f"{name} {len(found) + 1}" if name in found else name] = codes
    return found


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


def _warn_of_made_outcome(request: Request, name: str, values: Floats) -> None:
    """The fitted outcome itself does no harm, since each row of it has only its own error."""
    data = request.refits.data
    if not any(is_nested(term, pd.factorize(values)[0].astype(np.int32)) for term in data.sides):
        return
    if (what := values_made_of(data, request.refits.fit, values)) not in (None, data.endog_name):
        text = (
            f"{name} looks as if it were made of {what}. If so, each of its values holds the "
            "errors of many rows, and the correction removes only a part of the bias. Make it from "
            "other variables, or from other years."
        )
        warn(Doubt(text))


def regress(
    request: Request, formula: str, cluster: Any, related: str | Sequence[str], eval_env: EvalEnv
) -> EffectRegressionResults:
    data = request.refits.data
    check_intercepts(data, "regress")
    left, names, right = _split_formula(formula, data)
    for name in names:
        request.errors.check_term(data, name)
    for name in (name for name in names if data.term(name) not in data.main_terms):
        request = request.with_joint_controls(repr(name))
    label, outcome = read_outcome(data, left, eval_env)
    rows = with_observables(
        data.narrowed({f"missing {label}": ~np.isnan(outcome)}), right, eval_env
    )
    if "Intercept" not in rows.exog_names:
        raise InputError(
            "The level of the effects is arbitrary, so regress needs an intercept. Remove the "
            "'0 +' or '- 1' from the formula."
        )
    request = _on_rows(request, rows)
    # Target weights belong to the regression alone. Its design is that of the fit.
    plain = replace(request, errors=replace(request.errors, target=None))
    design = plain.design()
    check_identified(design.data, [n for n in names if data.term(n) not in data.main_terms])
    rows = rows.restricted(design.sample)
    counted = counted_rows(request.errors.target, rows)
    counts, weights = counted.sample.mask[rows.sample.mask], np.zeros(rows.nobs)
    weights[counts] = 1.0 if counted.weights is None else counted.weights
    q, kept = outcome[design.sample.mask[data.sample.mask]], independent_observables(counted)[0]
    ways, x = _clusters(rows, cluster, names), rows.exog[:, kept]
    sizes = {name: len(pd.unique(codes[counts])) for name, codes in ways.items()}
    if min(sizes.values()) < 2:
        raise InputError(
            f"The rows that count lie in a single cluster of {min(sizes, key=sizes.__getitem__)}, "
            "so there is no standard error."
        )
    _warn_of_made_outcome(
        request, label, outcome[request.refits.data.sample.mask[data.sample.mask]]
    )
    covariates = [rows.exog_names[j] for j in kept]
    shared, refit = _related_columns(related, covariates), request.refits.behind(design)
    moments = EffectMoments(refit, plain.errors, design, names, q, x, weights, shared)
    found = EffectRegression(moments, list(ways.values()))
    if (worker := data.sides[0].name) in names and len(data.sides) == 2:
        row = f"effect({worker})"
        evidence = *found.tolerance(names.index(worker)), "the coefficients", [row]
        request.stayer_check().warn_of(*evidence)
    shown = replace(
        counted,
        endog=q[counts],
        endog_name=label,
        covariates=Columns.of(np.asfortranarray(np.c_[moments.effects.values, x][counts])),
        exog_names=(*(f"effect({name})" for name in names), *covariates),
        source=replace(rows.source, traits=None),
    )
    facts = {"Formula": formula, "Outcome": label, "Effects on": data.endog_name}
    facts |= request.facts(design)
    facts["Algorithm"] = algorithm_fact(found.draws)
    if len(shared):
        facts["Related covariates"] = ", ".join(covariates[j] for j in shared)
    return EffectRegressionResults(shown, found, sizes, facts)


@public
class TwoOutcomeResults(SectionResults):
    """The effects against a second outcome."""

    def cross_components(
        self, outcome: ColumnOrValues, *, eval_env: EvalEnv = 0, **options: Unpack[ErrorOptions]
    ) -> VarianceComponents:
        """Covariances and correlations between the effects on the fitted outcome and on another.

        The same model is fitted to the second outcome, on the same rows. The two errors of a match
        may be related, but a stayer's effects absorb whatever error the rows of its job share. Rows
        that lack the second outcome are dropped and counted.

        Parameters
        ----------
        outcome : str or array_like
            A column, an expression such as ``"np.log(hours)"``, or values by row.
        eval_env : int or mapping
            As in `Model.from_formula`.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        VarianceComponents
            In a row such as ``cov(worker, firm)``, the first name belongs to the fitted outcome.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
        >>> round(res.cross_components("2 * wage")["corr(firm, firm)"], 6)
        1.0
        """
        data = self._rows.held("cross_components")
        name, values = read_outcome(data, outcome, eval_env)
        with self._request(options) as request:
            figures = cross_components(request, name, values)
        given = outcome if isinstance(outcome, str) else PackedColumn.of(data, outcome, name)
        return self._keep_table(figures, self.cross_components, {"outcome": given, **options})

    def regress(
        self,
        formula: str,
        *,
        cluster: ColumnOrValues | Sequence[ColumnOrValues] | None = None,
        related: str | Sequence[str] = (),
        eval_env: EvalEnv = 0,
        **options: Unpack[ErrorOptions],
    ) -> EffectRegressionResults:
        """Regress another outcome on the estimated effects, with a correction for their noise.

        The regression is over the rows of the leave-out sample, with the weights of the fit or
        with `target_weights`. Its outcome may vary by row, by worker or by firm, and its errors may
        be related to the fit's within whatever is left out.

        Parameters
        ----------
        formula : str
            Such as ``"profit ~ effect(firm) + effect(worker) + x"``.
        cluster : str, array_like or a list of up to five, optional
            The clusters of the standard errors. By default they are the firm, the worker, and any
            further term whose effect is a regressor.
        related : str or list of str
            Covariates whose errors may be related to those of the fit, as hours are to wages. Their
            products with the effects are then corrected too. The call warns if it finds another.
        eval_env : int or mapping
            As in `Model.from_formula`.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        EffectRegressionResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(2000, 40, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
        >>> found = res.regress("np.log(size) ~ effect(firm)")
        >>> list(found.params.index)
        ['effect(firm)', 'Intercept']
        """
        self._rows.held("regress")
        if "weights" in options:
            raise InputError(
                "Pass target_weights= to weight this regression. Without them, it takes the "
                "weights of the fit."
            )
        with self._request(options) as request:
            return regress(request, formula, cluster, related, eval_env)
