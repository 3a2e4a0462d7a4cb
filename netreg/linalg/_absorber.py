"""Take the effects off row-level vectors. Rows that share all their ids share a cell."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import group_sum, take
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans


@kernel
def _subtract_at(cell: Ints, values: Floats, vector: Floats) -> None:
    for i in range(len(cell)):
        vector[i] -= values[cell[i]]


@dataclass(frozen=True)
class Absorber:
    """The design whose row i is ``cells[cell[i]]``, with its weights and its solver."""

    cell: Ints
    cells: SparseRows
    weights: Floats | None
    signs: Floats | None

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.cells, group_sum(self.cell, self.weights, len(self.cells)), self.signs)

    def release(self) -> None:
        """Free the factorization. It is rebuilt if it is needed again."""
        with suppress(AttributeError):
            object.__delattr__(self, "solver")

    def weighted(self, vector: Floats) -> Floats:
        return vector if self.weights is None else vector * self.weights

    def cell_sums(self, vector: Floats) -> Floats:
        """The weighted sum of `vector` in each cell."""
        return group_sum(self.cell, self.weighted(vector), len(self.cells))

    def fitted(self, coefs: Floats) -> Floats:
        return take(self.cells.dot(coefs), self.cell)

    def subtract(self, by_cell: Floats, vector: Floats) -> None:
        """Take each cell's value off its rows of a contiguous vector."""
        _subtract_at(self.cell, by_cell, vector)

    def absorb(self, vectors: list[Floats], solver: Solver | None = None) -> Floats:
        """Replace each contiguous vector by its residual, and return the coefficients by row.

        A `solver` stands in for that of the plain normal equations.
        """
        coefs = np.empty((len(vectors), self.cells.size))

        def right_hand_side(j: int) -> Floats:
            return self.cells.transposed_dot(self.cell_sums(vectors[j]))

        def subtract(j: int) -> None:
            self.subtract(self.cells.dot(coefs[j]), vectors[j])

        for block in spans(len(vectors), WIDTH):
            members = range(block.start, block.stop)
            rhs = np.column_stack(parallel_map(right_hand_side, members))
            coefs[block] = (solver or self.solver).solve_for_fit(rhs).T
            parallel_map(subtract, members)
        return coefs
