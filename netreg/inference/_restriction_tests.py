"""Leave-out tests of few linear restrictions, and of many (KSS, Remarks 5 and 6)."""

import numpy as np

from netreg._types import Floats
from netreg.design._data import Data
from netreg.design._layout import lay_out
from netreg.inference._form_variance import Limit, Spectrum
from netreg.inference._sampling import Sampling
from netreg.inference._unit_system import Kernel, Outcome, UnitSystem, zero_kernel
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


def many_restrictions(sampling: Sampling, kernel: Kernel, outcome: Outcome) -> tuple[float, bool]:
    """θ̂ over its standard error, which is standard normal (Remark 6), and whether that error is
    the conservative one."""
    limit = Limit.of(Spectrum(kernel), 0, outcome, sampling.noise)
    return kernel.estimate(outcome) / limit.error, limit.conservative


def subspace_kernel(system: UnitSystem, basis: Floats) -> Kernel:
    """The kernel of the projection on orthonormal columns."""
    return zero_kernel(system).less(-np.ones(basis.shape[1]), basis)


def nested_kernel(sampling: Sampling, restricted: Data) -> Kernel:
    """The kernel of P − P₀, where P₀ is the hat matrix of a design within the sampling's own."""
    system, clusters = sampling.system, sampling.system.clusters
    projector = lay_out(restricted.terms, restricted.weights).projector
    cell = np.empty(system.n, np.int32)
    cell[sampling.unit] = projector.cell
    root, solver = np.sqrt(sampling.weight), projector.solver
    design = projector.cells.take(cell).tocsr() * root[:, None]
    if len(clusters.left) == system.n:
        heaviest = np.zeros(len(projector.cells))
        np.maximum.at(heaviest, cell, sampling.weight)
        hat = unit_leverages(solver, system.algorithm, heaviest)[cell[clusters.left]]
    else:
        hat = solved_entries(
            projector.cells,
            cell[clusters.left],
            cell[clusters.right],
            RandomInverse(solver, system.algorithm),
        )

    def parts(x: Floats, solved: Floats) -> tuple[Floats, Floats]:
        return system.design.T @ x, -(design @ solver.solve(design.T @ x, 1e-9))

    return Kernel(system, parts, system.hat - hat * root[clusters.left] * root[clusters.right])
