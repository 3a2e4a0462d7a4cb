"""Leave-out tests of few linear restrictions, and of many (KSS, Remarks 5 and 6)."""

import numpy as np

from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.design._layout import lay_out
from netreg.inference.leave_out_se._form_variance import Limit, Spectrum
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome, UnitSystem, zero_matrix
from netreg.linalg._leverage import solved_entries, unit_leverages
from netreg.linalg._projection import RandomInverse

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


def many_restrictions(
    sampling: Sampling, matrix: FormMatrix, outcome: Outcome
) -> tuple[float, bool]:
    """θ̂ over its standard error, which is standard normal (Remark 6), and whether that error is
    the conservative one."""
    limit = Limit.of(Spectrum(matrix), 0, outcome, sampling.noise)
    return matrix.estimate(outcome) / limit.error, limit.conservative


def subspace_matrix(system: UnitSystem, basis: Floats) -> FormMatrix:
    """The matrix of y'WW'y, for orthonormal columns W."""
    return zero_matrix(system).less(-np.ones(basis.shape[1]), basis)


def nested_matrix(sampling: Sampling, restricted: CodedRows) -> FormMatrix:
    """The matrix of P − P₀, where P₀ is the hat matrix of a design within the sampling's own."""
    system, clusters = sampling.system, sampling.system.clusters
    absorber = lay_out(restricted.terms, restricted.weights).absorber
    cell = np.empty(system.n, np.int32)
    cell[sampling.unit] = absorber.cell
    root, solver = np.sqrt(sampling.weight), absorber.solver
    design = absorber.cells.take(cell).tocsr() * root[:, None]
    if len(clusters.left) == system.n:
        heaviest = np.zeros(len(absorber.cells))
        np.maximum.at(heaviest, cell, sampling.weight)
        hat = unit_leverages(solver, system.algorithm, heaviest)[cell[clusters.left]]
    else:
        hat = solved_entries(
            absorber.cells,
            cell[clusters.left],
            cell[clusters.right],
            RandomInverse(solver, system.algorithm),
        )

    def plugin_product(x: Floats, solved: Floats) -> tuple[Floats, Floats]:
        return system.design.T @ x, -(design @ solver.solve(design.T @ x, 1e-9))

    return FormMatrix(
        system, plugin_product, system.hat - hat * root[clusters.left] * root[clusters.right]
    )
