"""Leave-out tests of few linear restrictions, and of many (KSS, Remarks 5 and 6)."""

import numpy as np

from netreg._errors import InputError
from netreg._streams import published_generator
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._units import JointCovariates, Outcome, Units
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._form_matrix import FormMatrix
from netreg.inference.regression._linear_fit import fit_rows

_SIMULATIONS = 200_000


def whitener(covariance: Floats) -> Floats:
    """T, with a column for each independent restriction, such that T' covariance T = I."""
    unit = 1 / np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
    return unit[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])


def few_restrictions(b: Floats, covariance: Floats, seed: int) -> tuple[float, float]:
    """θ̂ = mean(b̂² − V̂[b̂]), and its p-value against a weighted sum of χ²: Remark 5."""
    weights, rng = np.maximum(np.linalg.eigvalsh(covariance), 0), published_generator(seed)
    simulated = sum(weight * rng.standard_normal(_SIMULATIONS) ** 2 for weight in weights)
    return float(np.mean(b**2 - covariance.diagonal())), (
        1 + np.count_nonzero(simulated >= b @ b)
    ) / (1 + _SIMULATIONS)


def many_restrictions(sampling: Sampling, matrix: FormMatrix, outcome: Outcome) -> float:
    """θ̂ over its standard error, which is standard normal (Remark 6)."""
    limit = sampling.limit(matrix, outcome)
    if limit.is_degenerate or sampling.design.fits_exactly:
        raise InputError("The model fits exactly, so its residuals say nothing about its errors.")
    return matrix.estimates(outcome)[1] / limit.error


def subspace_matrix(units: Units, basis: Floats) -> FormMatrix:
    """The matrix of y'WW'y, for orthonormal columns W."""
    return FormMatrix(units, np.zeros(len(units.hat))).plus(np.ones(basis.shape[1]), basis)


def nested_matrix(sampling: Sampling, restricted: CodedRows, kept: Ints | None) -> FormMatrix:
    """The matrix of P − P₀, where P₀ is the hat matrix of a design that the sampling's own spans.

    `restricted` has the same units, such as with some effects merged, and the covariates `kept`.
    """
    design, absorber = sampling.design, restricted.layout.absorber
    covariates = JointCovariates.of(fit_rows(restricted, kept), restricted.weights)
    solver, algorithm = design.clusters.solver(absorber), design.allowed(sampling.algorithm)
    null = Units(absorber, design.clusters, solver, algorithm, covariates, design.leaving)
    return FormMatrix.of_gap(sampling.units, null)
