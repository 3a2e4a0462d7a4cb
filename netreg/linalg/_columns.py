"""A tall matrix of numbers and dummies, in which the dummies are kept as codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._errors import count
from netreg._memory import require_codes, require_memory
from netreg._types import Bools, Floats, Ints
from netreg.linalg.matrices._blocks import Compressed
from netreg.linalg.matrices._grouping import (
    as_codes,
    as_floats,
    group_order,
    group_sum,
    offsets,
    take,
)
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._threads import spans

# Passes over the rows take this many at a time, so that their temporaries stay in the cache.
ROWS_AT_ONCE = 1 << 16


@kernel
def _count_codes(order: Ints, starts: Ints, codes: Ints, seen: Ints, out: Ints) -> None:
    """Add the number of distinct codes in each run of `order`. `seen` starts below zero."""
    for run in range(len(out)):
        for k in range(starts[run], starts[run + 1]):
            code = np.uint32(codes[np.uint32(order[k])])
            out[run] += seen[code] != run
            seen[code] = run


@kernel
def _sum_codes(
    runs: tuple[Ints, Ints], codes: Ints, values: Floats, slot: Ints, first: int, out: Compressed
) -> None:
    """Sum `values` by code within each run, into the columns from `first` on of CSR rows.

    The index pointer of `out` has each row's next free place. `slot` starts below zero.
    """
    (order, starts), (cursor, columns, sums), step = runs, out, int(len(values) > 1)
    for run in range(len(cursor)):
        start = cursor[run]
        for k in range(starts[run], starts[run + 1]):
            row = np.uint32(order[k])
            code = np.uint32(codes[row])
            if slot[code] < start:
                slot[code], columns[cursor[run]], sums[cursor[run]] = cursor[run], first + code, 0.0
                cursor[run] += 1
            sums[slot[code]] += values[row * step]


@kernel
def _add_centred(group: Ints, x: Floats, centre: float, weights: Floats, out: Floats) -> None:
    step = int(len(weights) > 1)
    for i in range(len(group)):
        out[np.uint32(group[i])] += (x[i] - centre) * weights[i * step]


def or_one(weights: Floats | None) -> Floats:
    """For kernels, which take a single weight to be that of every row."""
    return np.ones(1) if weights is None else as_floats(weights)


def times(first: Floats | None, second: Floats | None) -> Floats | None:
    """The product of two vectors, either of which may be None for ones."""
    return first if second is None else second if first is None else first * second


def require_dense(n_rows: int, n_columns: int) -> None:
    """Refuse a dense matrix of covariates that would not fit beside two working copies."""
    require_memory(
        8.0 * 3 * n_rows * n_columns,
        f"A dense matrix of {count(n_rows, 'row')} by {count(n_columns, 'covariate')}",
        "The fit, its plain and clustered errors, and controls='partial' need no such matrix. For "
        "anything else, absorb the dummies with fe().",
    )


@dataclass(frozen=True)
class Coded:
    """A block of columns, in which row i is ``values[i] * table[codes[i]]``.

    `table` has a row for each code, and all the columns of the matrix that the block is part of.
    `values` is None for plain dummies.
    """

    codes: Ints
    values: Floats | None
    table: Floats

    @property
    def size(self) -> int:
        return len(self.table)

    def totals(self, vector: Floats | None) -> Floats:
        """For each code, the sum of `vector` times the values."""
        return group_sum(self.codes, times(vector, self.values), self.size)


def sums_by_group(
    parts: Sequence[Floats | Coded], group: Ints, size: int, vector: Floats | None
) -> sparse.csr_array:
    """A sparse matrix with a row for each group, and the columns of the `parts` side by side.

    A `Coded` part has a column for each code, with its `totals` of `vector` within the group. Any
    other part is one column that is already summed.
    """
    blocks = [part for part in parts if isinstance(part, Coded)]
    runs = group_order(group if blocks else group[:0], size)
    counts = np.full(size, len(parts) - len(blocks), np.int32)
    for block in blocks:
        _count_codes(*runs, block.codes, np.full(block.size, -1, np.int32), counts)
    require_codes(entries := int(counts.sum(dtype=np.int64)), "sums of the controls")
    ends = as_codes(offsets(counts))
    cursor, columns, sums, first = (
        ends[:-1].copy(),
        np.empty(entries, np.int32),
        np.empty(entries),
        0,
    )
    for part in parts:
        if isinstance(part, Coded):
            values, slot = or_one(times(vector, part.values)), np.full(part.size, -1, np.int32)
            _sum_codes(runs, part.codes, values, slot, first, (cursor, columns, sums))
            first += part.size
        else:
            columns[cursor], sums[cursor] = first, part
            cursor += 1
            first += 1
    return sparse.csr_array((sums, columns, ends), (size, first))


@dataclass(frozen=True)
class Columns:
    """A matrix X of `shape` (n, k). Each column is either one of `numbers`, or comes from `coded`.

    Attributes
    ----------
    numbers, at
        Vectors of length n, and the column that each of them is.
    coded
        Blocks whose sum gives the other columns.
    centre
        Of shape (k,). It is subtracted from every row.
    array
        X itself, where that is at hand.
    """

    shape: tuple[int, int]
    numbers: tuple[Floats, ...]
    at: Ints
    coded: tuple[Coded, ...]
    centre: Floats
    array: Floats | None = None

    @classmethod
    def of(cls, array: Floats) -> "Columns":
        """The columns of a matrix, which is not copied."""
        n, k = array.shape
        return cls((n, k), tuple(array.T), np.arange(k), (), np.zeros(k), array)

    @classmethod
    def none(cls, n: int) -> "Columns":
        return cls.of(np.empty((n, 0)))

    @classmethod
    def dummies(cls, codes: Ints, values: Floats | None, size: int) -> "Columns":
        block = Coded(as_codes(codes), values, np.eye(size))
        return cls((len(codes), size), (), np.empty(0, int), (block,), np.zeros(size))

    @classmethod
    def beside(cls, parts: Sequence["Columns"]) -> "Columns":
        """The parts side by side. No row is copied."""
        starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        k = int(starts[-1])
        coded = [
            replace(block, table=np.pad(block.table, ((0, 0), (start, k - stop))))
            for part, start, stop in zip(parts, starts, starts[1:])
            for block in part.coded
        ]
        return cls(
            shape=(parts[0].shape[0], k),
            numbers=tuple(vector for part in parts for vector in part.numbers),
            at=np.concatenate([part.at + start for part, start in zip(parts, starts)]),
            coded=tuple(coded),
            centre=np.concatenate([part.centre for part in parts]),
        )

    def __reduce__(self) -> tuple[object, ...]:
        if self.array is not None:  # or else a pickle would hold each column twice
            return Columns.of, (self.array,)
        return Columns, (self.shape, self.numbers, self.at, self.coded, self.centre)

    @property
    def coded_centre(self) -> Floats:
        """The `centre` of the coded columns, and zero for the others."""
        centre = self.centre.copy()
        centre[self.at] = 0
        return centre

    def less(self, centre: Floats) -> "Columns":
        return replace(self, centre=self.centre + centre, array=None)

    def select(self, columns: Ints) -> "Columns":
        """``X[:, columns]``, for distinct columns. No row is copied."""
        if self.array is not None and len(columns) and (np.diff(columns) == 1).all():
            return Columns.of(self.array[:, columns[0] : columns[-1] + 1])
        place = np.full(self.shape[1], -1)
        place[columns] = np.arange(len(columns))
        at = place[self.at]
        blocks = (replace(block, table=block.table[:, columns]) for block in self.coded)
        return Columns(
            shape=(self.shape[0], len(columns)),
            numbers=tuple(vector for vector, j in zip(self.numbers, at) if j >= 0),
            at=at[at >= 0],
            coded=tuple(block for block in blocks if block.table.any()),
            centre=self.centre[columns],
        )

    def take(self, rows: Bools) -> "Columns":
        """``X[rows]``."""
        n = int(np.count_nonzero(rows))
        numbers = np.empty((n, len(self.numbers)), order="F")
        for out, vector in zip(numbers.T, self.numbers):
            out[:] = vector[rows]
        if self.array is not None:
            return Columns.of(numbers)
        coded = tuple(
            Coded(b.codes[rows], None if b.values is None else b.values[rows], b.table)
            for b in self.coded
        )
        return Columns((n, self.shape[1]), tuple(numbers.T), self.at, coded, self.centre)

    def column(self, j: int) -> Floats:
        return self.dot(np.eye(1, self.shape[1], j)[0])

    def is_zero(self) -> Bools:
        """The rows that are zero in every column, before any centring."""
        zero = np.ones(self.shape[0], bool)
        for vector in self.numbers:
            zero &= vector == 0
        for block in self.coded:
            empty = (np.count_nonzero(block.table, axis=1) == 0)[block.codes]
            zero &= empty if block.values is None else empty | (block.values == 0)
        return zero

    def dense(self) -> Floats:
        """X as an array, in column-major order unless it was given otherwise."""
        if self.array is not None:
            return self.array
        require_dense(*self.shape)
        out = np.empty(self.shape, order="F")
        for j in range(self.shape[1]):
            out[:, j] = self.column(j)
        return out

    def dot(self, coefs: Floats) -> Floats:
        """X @ coefs, for a vector."""
        out = np.full(self.shape[0], 0.0 - self.coded_centre @ coefs)
        used = [(vector, j) for vector, j in zip(self.numbers, self.at) if coefs[j]]
        by_code = [(block, own) for block in self.coded if (own := block.table @ coefs).any()]
        for rows in spans(len(out), ROWS_AT_ONCE):
            for vector, j in used:
                out[rows] += (vector[rows] - self.centre[j]) * coefs[j]
            for block, own in by_code:
                part = take(own, block.codes[rows])
                out[rows] += part if block.values is None else part * block.values[rows]
        return out

    def numbers_in(self, rows: slice) -> Floats:
        """Numbers × rows: these rows of the centred `numbers`."""
        out = np.empty((len(self.numbers), rows.stop - rows.start))
        for own, vector, j in zip(out, self.numbers, self.at):
            np.subtract(vector[rows], self.centre[j], out=own)
        return out

    def number_sums(self, j: int, group: Ints, size: int, weights: Floats | None) -> Floats:
        """The weighted sum in each group of the j-th of the centred `numbers`."""
        out, centre = np.zeros(size), self.centre[self.at[j]]
        _add_centred(as_codes(group), as_floats(self.numbers[j]), centre, or_one(weights), out)
        return out

    def transposed_dot(self, vector: Floats) -> Floats:
        """X' @ vector."""
        out = -self.coded_centre * vector.sum()
        for block in self.coded:
            out += block.totals(vector) @ block.table
        for rows in spans(len(vector), ROWS_AT_ONCE):
            out[self.at] += np.einsum("ji,i->j", self.numbers_in(rows), vector[rows])
        return out

    def gram(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """X'WX, and the size of the squares that were summed for its diagonal, which bounds what
        rounding can have lost. Dummies are centred only after they are summed."""
        n, k = self.shape
        half, sums, plain = np.zeros((k, k)), np.zeros(k), np.zeros((len(self.at),) * 2)
        by_code = [np.zeros((len(self.at), block.size)) for block in self.coded]
        for rows in spans(n, ROWS_AT_ONCE):
            numbers = self.numbers_in(rows)
            weighted = numbers if weights is None else numbers * weights[rows]
            plain += weighted @ numbers.T
            sums[self.at] += weighted.sum(axis=1)
            for block, crossed in zip(self.coded, by_code):
                entries = weighted if block.values is None else weighted * block.values[rows]
                for out, own in zip(crossed, entries):
                    out += group_sum(block.codes[rows], own, block.size)
        half[np.ix_(self.at, self.at)] = plain / 2
        for number, (block, crossed) in enumerate(zip(self.coded, by_code)):
            loads = times(weights, block.values)
            sums += block.totals(weights) @ block.table
            half[self.at] += crossed @ block.table
            half += block.table.T * block.totals(loads) @ block.table / 2
            for other in self.coded[:number]:
                pairs = sums_by_group([other], block.codes, block.size, loads)
                half += block.table.T @ (pairs @ other.table)
        squares, centre = 2 * half.diagonal(), self.coded_centre
        half += np.outer(centre, (n if weights is None else weights.sum()) / 2 * centre - sums)
        return half + half.T, squares
