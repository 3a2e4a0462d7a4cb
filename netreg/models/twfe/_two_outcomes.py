"""What `TWFEResults` offers for a second outcome: cross components, and regressions on effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import Doubt, InputError, warn
from netreg._options import ColumnOrValues, ErrorOptions, EvalEnv
from netreg._quantities import Quantity
from netreg._types import Floats
from netreg.design.arguments._observables import read_outcome
from netreg.design.rows._packed import PackedColumn
from netreg.inference.leave_out._moments import MomentBuilder
from netreg.inference.leave_out._table import EstimateTable, TableRow, VariancePart
from netreg.inference.leave_out_se._cross_forms import CrossForms
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.models.twfe._cautions import is_by_level, warn_of_ceiling
from netreg.models.twfe._description import method_notes
from netreg.models.twfe._regress import regress
from netreg.models.twfe._request import Request, outcome_sets
from netreg.models.twfe._second_stage import EffectRegressionResults
from netreg.models.twfe._section import SectionResults
from netreg.results._figures import Figures
from netreg.results._variance_components import VarianceComponents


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


def _warn_of_stayers(
    request: Request, outcomes: TwoOutcomes, names: list[str], error: float
) -> None:
    """`error` is that of the covariance of the workers' effects, whose term is the first name."""
    row = Quantity.cov(names[0], names[0]).label
    rows = [
        row,
        *(Quantity.corr(*pair).label for pair in product(names, repeat=2) if names[0] in pair),
    ]
    what = f"{row} and the correlations"
    request.stayer_check().warn_of(outcomes.samplings[0], error * outcomes.scale, what, rows)


def cross_components(request: Request, name: str, outcome: Floats) -> Figures:
    """`outcome` has a value, or NaN, for each row of the fit."""
    data = request.refits.data
    request = request.on_rows({f"missing {name}": ~np.isnan(outcome)})
    rows = request.refits.data
    values = outcome[rows.sample.mask[data.sample.mask]]
    if not is_by_level(rows, values):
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
    notes += method_notes(design, whole.rows[0].label)
    figures = forms.figures()
    if len(data.sides) == 2:  # The first row is that of the workers' effects.
        figures[0].caution = partial(_warn_of_stayers, request, outcomes, names)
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
            The clusters of the standard errors. By default they are the firm, any term whose effect
            is a regressor, and the worker if the outcome varies within firms.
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
