"""Least squares on effects with a ridge penalty."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._layout import Layout
from netreg.inference.regression._normalization import Normalization
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._gram import SparseRows


def prior_rows(layout: Layout, name: str, levels: np.ndarray) -> SparseRows:
    """For each level, a row of the design that reads off its effect and nothing else.

    Each borrows the columns of a cell of that level, so that the Gram matrix gains no entry.
    """
    cells, entries = layout.absorber.cells, layout.entries[name]
    cell, entry = np.empty(cells.size, np.int64), np.empty(cells.size, np.int64)
    for at in range(entries.start, entries.stop):
        cell[cells.columns[:, at]], entry[cells.columns[:, at]] = np.arange(len(cells)), at
    wanted = levels + layout.columns[name].start
    columns = cells.columns[cell[wanted]]
    if layout.basis is None:
        return SparseRows(columns, np.eye(columns.shape[1])[entry[wanted]], cells.size)
    values = layout.basis[np.repeat(wanted, columns.shape[1]), columns.ravel()]
    return SparseRows(columns, np.asarray(values).reshape(columns.shape), cells.size)


def _penalized_solver(layout: Layout, penalties: Mapping[str, Floats]) -> Solver:
    """The solver of D'WD + Λ, for one λ a level. Its first rows are the cells."""
    plain = layout.absorber.solver
    blocks, weights = [plain.rows], [plain.weights]
    for name, penalty in penalties.items():
        if len(levels := np.flatnonzero(penalty)):
            blocks.append(prior_rows(layout, name, levels))
            weights.append(penalty[levels])
    rows = replace(
        plain.rows,
        columns=np.vstack([block.columns for block in blocks]),
        values=np.ascontiguousarray(np.vstack([block.all_values() for block in blocks])),
    )
    return Solver(rows, np.concatenate(weights))


class Ridge:
    """b = (D'WD + Λ)⁻¹D'Wv, where `penalties` has the diagonal of Λ for some terms."""

    def __init__(self, data: CodedRows, penalties: Mapping[str, Floats]) -> None:
        self._data, self._penalties = data, penalties
        self.solver = _penalized_solver(data.layout, penalties)

    def absorb(self, vectors: list[Floats]) -> Floats:
        return self._data.layout.absorber.absorb(vectors, self.solver)

    @cached_property
    def normalization(self) -> Normalization:
        """It moves constants between the terms that have no penalty, which changes nothing else."""
        terms = [term for term in self._data.terms if not np.any(self._penalties.get(term.name, 0))]
        return Normalization(self._data, terms, self.solver)
