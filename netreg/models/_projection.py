"""Regressions of estimated effects on observables (KSS, equation 7 and Table III)."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, count, warn
from netreg._types import Floats
from netreg.design._data import Data
from netreg.design._expressions import evaluate_covariates
from netreg.design._formula import names_in, split
from netreg.design._table import Scope
from netreg.design._values import check_finite
from netreg.inference._effect_variances import EffectModel
from netreg.inference._form_variance import ResidualNoise
from netreg.inference._least_squares import LeastSquares, cross_product, independent_columns
from netreg.inference._normalization import Normalization
from netreg.inference._sampling import Sampling
from netreg.linalg._dense import qr_triangle
from netreg.linalg._grouping import group_sum
from netreg.linalg._projection import Algorithm
from netreg.models._linear import collinear_names
from netreg.models._model import Model
from netreg.models._results import Results
from netreg.report._columns import Profile
from netreg.report._content import Content


class ProjectionResults(Results):
    """The results of `TWFEResults.project`. `bse` allows for the errors in the estimated effects.

    Attributes
    ----------
    naive_bse : Series
        HC1 errors that treat each row's effect as an independent observation.
    """

    def __init__(
        self,
        model: Model,
        params: pd.Series,
        covariance: Floats,
        naive: Floats,
        formula: str,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            model, params, covariance, cov_type="leave_out", info={"Formula": formula}, **kwargs
        )
        self.naive_bse = pd.Series(np.sqrt(naive.diagonal()), params.index)

    def _profile(self) -> Profile:
        outcome = f"{self.model.endog_names} effects"
        described = {"estimator": "projection", "formula": self._info["Formula"], "levels": {}}
        return replace(super()._profile(), outcome=outcome, **described)

    def _content(self, alpha: float) -> Content:
        return replace(super()._content(alpha), title="Projection of estimated effects")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        table.insert(2, "naive err", self.naive_bse)
        return table


def _observables(
    data: Data, formula: str, eval_env: int | Mapping[str, Any]
) -> tuple[Floats, tuple[str, ...]]:
    right = [piece for _, piece in split(formula, "~")][-1] if isinstance(formula, str) else ""
    if not right:
        raise InputError(
            "project takes a term and the right side of a formula, as in project('firm', "
            "'np.log(size)')."
        )
    table = data.source.table
    table = replace(
        table,
        scope=Scope.capture(
            [name for name in names_in(right) if name not in table.columns], eval_env
        ),
    )
    found = evaluate_covariates(
        table, f"1 {'' if right.startswith('-') else '+'} {right}", data.source.engine, False
    )
    for name, column in zip(found.names, found.values.T):
        check_finite(column, name, data.sample.mask, table.index)
    return found.values[data.sample.mask], found.names


def project(
    model: Model,
    data: Data,
    fit: LeastSquares,
    name: str,
    formula: str,
    level: str,
    algorithm: Algorithm,
    eval_env: int | Mapping[str, Any],
) -> ProjectionResults:
    """`data` and `fit` are those of the leave-out sample."""
    term, normalization = data.term(name), Normalization(data)
    x, names = _observables(data, formula, eval_env)
    present = np.asarray(~np.isnan(x).any(axis=1))
    if present.sum() <= x.shape[1]:
        raise InputError(
            f"Only {count(int(present.sum()), 'row')} of the leave-out sample have every "
            "observable."
        )
    x, codes = x[present], term.codes[present]
    weights = np.ones(len(x)) if data.weights is None else data.weights[present]
    triangle = qr_triangle(x * np.sqrt(weights)[:, None])
    kept, root = independent_columns(triangle, 1e-9 * np.linalg.norm(triangle, axis=0))
    if dropped := collinear_names(names, kept):
        warn(f"Dropped as collinear with earlier observables: {', '.join(dropped)}.")
    influence = x[:, kept] @ root @ root.T * weights[:, None]
    effects = normalization.apply(normalization.raw(fit))[data.layout.columns[name]][codes]
    params = influence.T @ effects
    fitted = x[:, kept] @ params
    naive = cross_product(influence, (effects - fitted) ** 2) * len(x) / (len(x) - len(kept))

    on_levels = np.array([group_sum(codes, column, term.size) for column in influence.T])
    effect_model = EffectModel(normalization, fit)
    sampling = Sampling(data, fit, level, False, algorithm)
    system, outcome = sampling.system, sampling.outcome
    by_row = effect_model.influence(effect_model.contrasts(term, sparse.csr_array(on_levels)))
    by_unit = sampling.by_unit(by_row)
    left_out = system.leave_out @ outcome.resid
    first, second = (
        system.by_cluster(part).T @ by_unit
        for part in (outcome.values - outcome.constant, left_out)
    )
    covariance = (first.T @ second + second.T @ first) / 2
    # The effects' mean is zero by construction, so one combination of the coefficients is exact.
    exact = np.linalg.norm(by_unit, axis=0) <= 1e-9 * np.linalg.norm(
        influence / np.sqrt(weights)[:, None], axis=0
    )
    notes = [
        f"Errors leave out each {level}, and hold the observables fixed. The naive errors ignore "
        "that effects are estimated."
    ]
    if (covariance.diagonal()[~exact] <= 0).any():
        covariance = ResidualNoise(system, left_out).covariance(by_unit)
        notes.append(
            "A leave-out variance was not positive, so all errors are the conservative HC3 ones."
        )
        warn(notes[-1])
    if exact.any():
        covariance = np.where(exact | exact[:, None], np.nan, covariance)
        notes.append("A coefficient that the normalization fixes has no standard error.")
    second_stage = copy(model)
    rows = data.narrowed({"missing observable": present})
    second_stage._data = replace(
        rows,
        endog=effects,
        endog_name=name,
        exog=x[:, kept],
        exog_names=tuple(names[j] for j in kept),
    )
    labelled = pd.Series(params, second_stage.exog_names)
    return ProjectionResults(
        second_stage,
        labelled,
        covariance,
        naive,
        f"{name} effects ~ {formula}",
        fittedvalues=fitted,
        notes=notes,
    )
