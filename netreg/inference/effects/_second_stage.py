"""Regressions of estimated effects on observables (KSS, equation 7 and Table III)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._errors import warn
from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.leave_out_se._form_variance import ResidualNoise
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.regression._collinearity import independent_columns
from netreg.inference.regression._least_squares import (
    LeastSquares,
    cross_product,
)
from netreg.inference.regression._linear_fit import collinear_names
from netreg.inference.regression._normalization import Normalization
from netreg.linalg._dense import qr_triangle
from netreg.linalg._grouping import group_sum
from netreg.linalg._projection import Algorithm


@dataclass(frozen=True)
class SecondStage:
    """`rows` have the effects as their outcome, and the observables as their covariates."""

    rows: CodedRows
    params: Floats
    covariance: Floats
    naive_covariance: Floats
    notes: list[str]


def second_stage(
    data: CodedRows,
    fit: LeastSquares,
    name: str,
    observed: CodedRows,
    level: str,
    algorithm: Algorithm,
) -> SecondStage:
    """`data` and `fit` are those of the leave-out sample, and `observed` has the observables."""
    term, normalization = data.term(name), Normalization(data)
    present, x, names = observed.sample.mask[data.sample.mask], observed.exog, observed.exog_names
    codes = term.codes[present]
    weights = np.ones(len(x)) if data.weights is None else data.weights[present]
    triangle = qr_triangle(x * np.sqrt(weights)[:, None])
    kept, root = independent_columns(
        triangle, 1e-9 * np.linalg.norm(triangle, axis=0), observed.traits, weights.sum()
    )
    if dropped := collinear_names(names, kept):
        warn(f"Dropped as collinear with earlier observables: {', '.join(dropped)}.")
    influence = x[:, kept] @ root @ root.T * weights[:, None]
    effects = normalization.effects(fit)[data.layout.columns[name]][codes]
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
    rows = replace(
        observed,
        endog=effects,
        endog_name=name,
        exog=x[:, kept],
        exog_names=tuple(names[j] for j in kept),
    )
    return SecondStage(rows, params, covariance, naive, notes)
