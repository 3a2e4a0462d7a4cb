"""Regressions of estimated effects on observables (KSS, equation 7 and Table III)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._errors import warn
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.effects._unit_errors import UnitErrors
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.regression._collinearity import independent_columns
from netreg.inference.regression._least_squares import (
    cross_product,
)
from netreg.inference.regression._linear_fit import collinear_names
from netreg.linalg._columns import Columns
from netreg.linalg.direct._dense import qr_triangle
from netreg.linalg.matrices._grouping import group_sum

# With this relative error in a variance, a 95% interval covers about 94%.
_NOISY = 0.2


@dataclass(frozen=True)
class SecondStage:
    """`rows` have the effects as their outcome, and the observables as their covariates."""

    rows: CodedRows
    params: Floats
    covariance: Floats
    naive_covariance: Floats
    notes: list[str]


def independent_observables(observed: CodedRows) -> tuple[Ints, Floats]:
    """The covariates that are not collinear, and a root of the inverse of their Gram matrix."""
    weights = np.ones(observed.nobs) if observed.weights is None else observed.weights
    triangle = qr_triangle(observed.exog * np.sqrt(weights)[:, None])
    kept, root = independent_columns(
        triangle, 1e-9 * np.linalg.norm(triangle, axis=0), observed.traits, weights.sum()
    )
    if dropped := collinear_names(observed.exog_names, kept):
        warn(f"Dropped as collinear with earlier observables: {', '.join(dropped)}.")
    return kept, root


def second_stage(
    sampling: Sampling, name: str, data: CodedRows, observed: CodedRows, known: bool
) -> SecondStage:
    """Regress a term's effects on the covariates of `observed`, which are among the rows `data` of
    the sampling's sample. Unless the controls are `known`, their noise counts."""
    units, term, level = UnitErrors(sampling, name, known), data.term(name), sampling.design.level
    present, x, names = observed.sample.mask[data.sample.mask], observed.exog, observed.exog_names
    codes = term.codes[present]
    weights = np.ones(len(x)) if data.weights is None else data.weights[present]
    kept, root = independent_observables(observed)
    influence = x[:, kept] @ root @ root.T * weights[:, None]
    model = units.model
    effects = model.normalization.effects(model.fit)[model.data.layout.columns[name]][codes]
    params = influence.T @ effects
    fitted = x[:, kept] @ params
    naive = cross_product(influence, (effects - fitted) ** 2) * len(x) / (len(x) - len(kept))

    on_levels = np.array([group_sum(codes, column, term.size) for column in influence.T])
    by_unit = units.influence(sparse.csr_array(on_levels))
    covariance = units.covariance(by_unit, units.left_out)
    # The effects' mean is zero by construction, so one combination of the coefficients is exact.
    exact = np.linalg.norm(by_unit, axis=0) <= 1e-9 * np.linalg.norm(
        influence / np.sqrt(weights)[:, None], axis=0
    )
    notes = [
        f"Errors leave out each {level}, and hold the observables fixed. The naive "
        "errors ignore that effects are estimated."
    ]
    is_first = level == "match" and term.group == data.sides[0].group
    if is_first and units.relative_noise(by_unit[:, ~exact]) > _NOISY:
        covariance = units.covariance(by_unit, units.modelled)
        notes.append("The leave-out variances are too noisy here, so the variance model stands in.")
    if (covariance.diagonal()[~exact] <= 0).any():
        covariance = units.covariance(by_unit, units.conservative)
        notes.append(
            "A leave-out variance was not positive, so all errors are the conservative HC3 ones."
        )
        warn(notes[-1])
    if units.of_stayers.any():
        notes.append("Stayers' match effects are taken to vary as those of movers do.")
    if exact.any():
        covariance = np.where(exact | exact[:, None], np.nan, covariance)
        notes.append("A coefficient that the normalization fixes has no standard error.")
    rows = replace(
        observed,
        endog=effects,
        endog_name=name,
        covariates=Columns.of(x[:, kept]),
        exog_names=tuple(names[j] for j in kept),
    )
    return SecondStage(rows, params, covariance, naive, notes)
