"""x'Zx for every row of a design, exactly or by random projection."""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.iterative._iterative import LEFT_BY_FRINGE
from netreg.linalg.matrices._blocks import in_lanes
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.randomized._projection import RandomInverse
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans

# A leverage within this of one is one.
SATURATED = 1e-8


def solved_entries(rows: SparseRows, left: Ints, right: Ints, inverse: RandomInverse) -> Floats:
    """xᵢ'Zxⱼ with no simulation error, for i = ``left[k]`` and j = ``right[k]`` among the `rows`.

    The fringe gives its part directly, and the core takes a solve for each distinct row in `left`.
    """
    sources, source = np.unique(left, return_inverse=True)
    if len(left) == 0:
        return np.empty(0)
    solver, (targets, target) = inverse.solver, np.unique(right, return_inverse=True)
    near, core = split = solver.fringe.split(rows.take(sources))
    other_near, other_core = (
        split if np.array_equal(sources, targets) else solver.fringe.split(rows.take(targets))
    )
    out = (near[source] * other_near[target]).sum(axis=1)

    def add_block(block: slice) -> None:
        rhs = in_lanes(core[block].toarray().T)
        # The error of x'Zx is the square of a solve's.
        x = solver.solve_core(rhs, 1e-7, LEFT_BY_FRINGE * sizes(block), any_rhs=True)
        pairs = np.flatnonzero((source >= block.start) & (source < block.stop))
        out[pairs] += (other_core[target[pairs]] @ x)[
            np.arange(len(pairs)), source[pairs] - block.start
        ]

    def sizes(block: slice) -> Floats:
        own = rows.take(sources[block])
        squares = own.all_values() ** 2 / np.maximum(solver.diagonal[own.columns], 1e-300)
        return in_lanes(squares.sum(axis=1)[None])[0]

    parallel_map(add_block, spans(len(sources), WIDTH), "Leverages near one")
    return out


def unit_leverages(solver: Solver, algorithm: Algorithm, heaviest: Floats) -> Floats:
    """xᵢ'Zxᵢ for each of the solver's rows, which is its leverage per unit of weight.

    Leaving out divides by one less the leverage. So under random projection, a leverage that could
    be one within its simulation error is solved for exactly.

    Parameters
    ----------
    heaviest : (rows,)
        The largest weight by which each will be multiplied.
    """
    if algorithm.is_exact(solver):
        return solver.gram.quadratic(solver.exact().selected)
    inverse = RandomInverse(solver, algorithm)
    estimate = inverse.estimate(algorithm.batches)
    out = solver.gram.quadratic(inverse.selected(estimate.mean))
    worst = solver.gram.quadratic(inverse.pessimistic(estimate))
    uncertain = (worst - out) * heaviest > SATURATED
    fragile = np.flatnonzero(uncertain & (worst * heaviest >= 1))
    out[fragile] = solved_entries(solver.rows, fragile, fragile, inverse)
    return out
