"""Leave-out tests of few linear restrictions, and of many (KSS, Remarks 5 and 6)."""

from dataclasses import replace

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._design import set_up
from netreg.inference.leave_out_se._form_variance import Limit, Spectrum
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome, UnitSystem, zero_matrix
from netreg.inference.regression._linear_fit import fit_rows

_SIMULATIONS = 200_000


def whitener(covariance: Floats) -> Floats:
    """T, with a column for each independent restriction, such that T' covariance T = I."""
    unit = 1 / np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
    return unit[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])


def few_restrictions(b: Floats, covariance: Floats, seed: int) -> tuple[float, float]:
    """θ̂ = mean(b̂² − V̂[b̂]), and its p-value against a weighted sum of χ²: Remark 5."""
    weights, rng = np.maximum(np.linalg.eigvalsh(covariance), 0), np.random.default_rng(seed)
    simulated = sum(weight * rng.standard_normal(_SIMULATIONS) ** 2 for weight in weights)
    return float(np.mean(b**2 - covariance.diagonal())), (
        1 + np.count_nonzero(simulated >= b @ b)
    ) / (1 + _SIMULATIONS)


def many_restrictions(sampling: Sampling, matrix: FormMatrix, outcome: Outcome) -> float:
    """θ̂ over its standard error, which is standard normal (Remark 6)."""
    limit = Limit.of(Spectrum(matrix), 0, outcome, sampling.noise)
    if limit.is_degenerate:
        raise InputError("The model fits exactly, so its residuals say nothing about its errors.")
    return matrix.estimate(outcome) / limit.error


def subspace_matrix(system: UnitSystem, basis: Floats) -> FormMatrix:
    """The matrix of y'WW'y, for orthonormal columns W."""
    return zero_matrix(system).less(-np.ones(basis.shape[1]), basis)


def nested_matrix(sampling: Sampling, restricted: CodedRows) -> FormMatrix:
    """The matrix of P − P₀, where P₀ is the hat matrix of a design within the sampling's own.

    `restricted` has the sampling's rows and controls, with some of the main effects merged.
    """
    kept = sampling.fit.kept
    if not sampling.joint:
        main = [term.name for term in sampling.data.main_terms]
        further = {term.name for term in sampling.data.terms} - set(main)
        terms, kept = tuple(t for t in restricted.terms if t.name not in further), kept[:0]
        restricted = replace(restricted, terms=terms)
    return difference_matrix(sampling, restricted, kept)


def difference_matrix(sampling: Sampling, restricted: CodedRows, kept: Ints | None) -> FormMatrix:
    """The same, for any design on the sampling's rows that its own spans."""
    system = sampling.system
    null = sampling.system_of(set_up(restricted, fit_rows(restricted, kept), joint=True))[1]

    def plugin_product(x: Floats, solved: Floats) -> tuple[Floats, Floats]:
        rest = null.residuals(x) - x
        if system.basis.shape[1]:
            rest += system.basis @ (system.basis.T @ x)
        return system.sums(x), rest

    return FormMatrix(system, plugin_product, system.hat - null.hat)
