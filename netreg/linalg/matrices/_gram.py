"""Sparse designs with a fixed number of entries a row, and their Gram matrices."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from netreg._memory import require_codes
from netreg._types import Floats, Ints
from netreg.linalg.matrices._grouping import as_codes, as_floats, combine
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, prefetch
from netreg.linalg.runtime._threads import in_pieces


@kernel
def _gather(columns: Ints, values: Floats, coefs: Floats, out: Floats) -> None:
    step = 1 if len(values) > 1 else 0
    for i in range(len(out)):
        total = 0.0
        for s in range(columns.shape[1]):
            prefetch(coefs, columns[min(i + AHEAD, len(out) - 1), s])
            total += values[i * step, s] * coefs[columns[i, s]]
        out[i] = total


@kernel
def _scatter(columns: Ints, values: Floats, vector: Floats, out: Floats) -> None:
    step = 1 if len(values) > 1 else 0
    for i in range(len(vector)):
        for s in range(columns.shape[1]):
            prefetch(out, columns[min(i + AHEAD, len(vector) - 1), s])
            out[columns[i, s]] += values[i * step, s] * vector[i]


@dataclass(frozen=True)
class SparseRows:
    """A matrix whose row i has ``values[i, s]`` in column ``columns[i, s]``.

    `values` has a single row where all rows share it, as dummies do.
    """

    columns: Ints
    values: Floats
    size: int

    def __len__(self) -> int:
        return len(self.columns)

    def dot(self, coefs: Floats) -> Floats:
        out, coefs = np.empty(len(self)), as_floats(coefs)

        def gather(piece: slice) -> None:
            rows = self.take(piece)
            _gather(rows.columns, rows.values, coefs, out[piece])

        in_pieces(gather, len(self))
        return out

    def transposed_dot(self, vector: Floats) -> Floats:
        out = np.zeros(self.size)
        _scatter(self.columns, self.values, as_floats(vector), out)
        return out

    def all_values(self) -> Floats:
        return np.broadcast_to(self.values, self.columns.shape)

    def take(self, rows: Ints | slice) -> "SparseRows":
        values = self.values[rows] if len(self.values) > 1 else self.values
        return SparseRows(self.columns[rows], values, self.size)

    def tocsr(self) -> sparse.csr_array:
        indptr = np.arange(len(self) + 1) * self.columns.shape[1]
        parts = (self.all_values().flatten(), self.columns.flatten(), indptr)
        return sparse.csr_array(parts, shape=(len(self), self.size))


def _join(parts: list[Ints]) -> Ints:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.int32), *parts])


@dataclass(frozen=True)
class Gram:
    """The pattern of X'WX, and where on it each row's outer product falls.

    `slots` has, for each row, the positions of its squares and then of its cross products.
    """

    rows: SparseRows
    pattern: Pattern
    slots: Ints

    @classmethod
    def of(cls, rows: SparseRows, extra: tuple[Ints, Ints] | None = None) -> "Gram":
        """Find the pattern, and make room on it for the `extra` entries."""
        width, columns = rows.columns.shape[1], rows.columns
        ends = [(columns[:, s], columns[:, t]) for s, t in combinations(range(width), 2)]
        n_pairs = len(ends)
        entries = rows.size + n_pairs * len(rows) + (0 if extra is None else len(extra[0]))
        require_codes(entries, "entries of the Gram matrix")
        if extra is not None:
            apart = extra[0] != extra[1]
            ends.append((extra[0][apart], extra[1][apart]))
        low, high = (
            as_codes(_join([extreme(a, b) for a, b in ends]))
            for extreme in (np.minimum, np.maximum)
        )
        codes, heads = combine(low, high)
        slots = np.empty((len(rows), width + n_pairs), np.int32)
        slots[:, :width] = columns
        slots[:, width:] = codes[: n_pairs * len(rows)].reshape(n_pairs, len(rows)).T + rows.size
        if len(heads) < len(codes) or not np.array_equal(heads[:-1] + 1, heads[1:]):
            low, high = low[heads], high[heads]
        return cls(rows, Pattern(rows.size, low, high), slots)

    def take(self, rows: Ints) -> "Gram":
        """These rows, on the same pattern."""
        return Gram(self.rows.take(rows), self.pattern, self.slots[rows])

    def _products(self, left: Floats, right: Floats, off_diagonal: float) -> SparseRows:
        width = left.shape[1]
        crossed = [
            off_diagonal / 2 * (left[:, s] * right[:, t] + left[:, t] * right[:, s])
            for s, t in combinations(range(width), 2)
        ]
        values = as_floats(np.column_stack([left * right, *crossed]))
        return SparseRows(self.slots, values, self.pattern.n_values)

    def assemble(
        self, weights: Floats, left: Floats | None = None, right: Floats | None = None
    ) -> Floats:
        """X' diag(weights) X; or the symmetric part of U' diag(weights) V, where U and V have
        the columns of X and the values `left` and `right`."""
        left = self.rows.values if left is None else left
        right = self.rows.values if right is None else right
        return self._products(left, right, 1.0).transposed_dot(weights)

    def reader(self) -> SparseRows:
        """The map from a symmetric M on the pattern to x' M x for each row x."""
        return self._products(self.rows.values, self.rows.values, 2.0)

    def quadratic(self, matrix: Floats) -> Floats:
        """x' M x for each row x."""
        return self.reader().dot(matrix)
