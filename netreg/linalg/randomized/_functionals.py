"""c'Zc, or c'ZΩZc, for as many linear functionals c as there are levels, without a solve for
each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.randomized._projection import RandomInverse
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans


def mean_and_error(batches: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis and its standard error, which is zero for one exact batch."""
    n = len(batches)
    return batches.mean(axis=0), batches.std(axis=0, ddof=int(n > 1)) / np.sqrt(n)


@dataclass(frozen=True)
class Functionals:
    """cᵢ = ``own[i] + shared[:, group[i]]``: a few neighbouring columns, less a normalization."""

    own: sparse.csr_array
    shared: sparse.csc_array
    group: Ints

    def dot(self, columns: Floats) -> Floats:
        return self.own @ columns + (self.shared.T @ columns)[self.group]

    def shared_part(self, apply: Callable[[Floats], Floats], separate: bool) -> Floats:
        """c'Vc − own'V own. If the groups lie in `separate` components, one product serves all."""
        if separate:
            image = apply(self.shared.sum(axis=1)[:, None])[:, 0]
            return 2 * (self.own @ image) + (self.shared.T @ image)[self.group]
        out = np.empty(len(self.group))
        for block in spans(self.shared.shape[1], WIDTH):
            shared = self.shared[:, block].toarray()
            image = apply(shared)
            members = np.flatnonzero((self.group >= block.start) & (self.group < block.stop))
            column = self.group[members] - block.start
            crossed = (self.own[members] @ image)[np.arange(len(members)), column]
            out[members] = 2 * crossed + (shared * image).sum(axis=0)[column]
        return out

    def own_part(self, pattern: Pattern, values: Floats) -> Floats:
        if self.own.nnz == self.own.shape[0]:
            return self.own.data**2 * values[self.own.indices]
        return ((self.own @ pattern.matrix(values)) * self.own).sum(axis=1)


def variances(
    solver: Solver, functionals: Functionals, algorithm: Algorithm, meat: Floats | None = None
) -> tuple[Floats, Floats]:
    """The variance of each functional c of the effects: c'Zc, or c'ZΩZc for Ω = `meat`.

    The part of c that is its own reads Z or ZΩZ on the pattern, and the shared part takes solves.

    Returns
    -------
    variances, errors : (functionals,)
        The second is the simulation error, which is zero if the algorithm is exact.
    """
    pattern = solver.pattern
    if algorithm.is_exact(solver):
        exact = solver.exact()
        solve: Callable[[Floats], Floats] = exact.solve
        batches = [
            functionals.own_part(pattern, exact.selected if meat is None else exact.sandwich(meat))
        ]
    else:
        random = RandomInverse(solver, algorithm)
        solve = random.solve

        def one_batch(batch: int) -> Floats:
            values = random.inverse(batch) if meat is None else random.sandwich(meat, batch)[1]
            return functionals.own_part(pattern, values)

        batches = parallel_map(one_batch, algorithm.batches, "Variances")
    middle = None if meat is None else pattern.matrix(meat)

    def apply(columns: Floats) -> Floats:
        return solve(columns) if middle is None else solve(middle @ solve(columns))

    own, error = mean_and_error(np.array(batches))
    return own + functionals.shared_part(apply, solver.signs is not None), error
