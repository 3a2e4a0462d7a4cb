"""x'Zx for every row of a design, exactly or by random projection."""

import numpy as np

from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.linalg._gram import SparseRows
from netreg.linalg._lanes import WIDTH
from netreg.linalg._projection import Algorithm, RandomInverse
from netreg.linalg._solver import Solver
from netreg.linalg._threads import spans

# A leverage within this of one is one.
SATURATED = 1e-8


def solved_entries(rows: SparseRows, left: Ints, right: Ints, inverse: RandomInverse) -> Floats:
    """x_left' Z x_right for each pair, with one solve for each distinct row in `left`."""
    sources, source = np.unique(left, return_inverse=True)
    out, solve = np.empty(len(left)), inverse.solver_for(len(sources))
    for block in track(spans(len(sources), WIDTH), "Leverages near one"):
        solution = solve(rows.take(sources[block]).tocsr().T.toarray())
        pairs = np.flatnonzero((source >= block.start) & (source < block.stop))
        others = rows.take(right[pairs])
        picked = solution[others.columns, (source[pairs] - block.start)[:, None]]
        out[pairs] = (picked * others.all_values()).sum(axis=1)
    return out


def unit_leverages(solver: Solver, algorithm: Algorithm, heaviest: Floats) -> Floats:
    """The leverage of each of the solver's rows, per unit of weight.

    `heaviest` is the largest weight by which each will be multiplied.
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
