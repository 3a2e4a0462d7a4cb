"""Columns net of the effects, without a dense matrix of rows or of workers.

Let D be the design of the effects, S = D'WD, and X some further columns. Their *loadings* are
L = S⁻D'WX, and X̃ = X − DL is what the effects leave of them. The Schur complement

    H = X̃'WX̃ = X'WX − (D'WX)'L

takes one solve for each column, and sums over the rows. The first term's block of S is diagonal, so
its loadings follow from those of the other terms by one weighted mean. Only the others are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from netreg._memory import require_memory
from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.linalg._absorber import Absorber
from netreg.linalg._columns import ROWS_AT_ONCE, Columns, or_one, times
from netreg.linalg._solver import Solver
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.iterative._iterative import LEFT_BY_FRINGE, TIGHT
from netreg.linalg.matrices._blocks import empty_block, in_lanes
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, as_floats, group_sum, take
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, WIDTH, load, multiply_add, prefetch, spread, store
from netreg.linalg.runtime._threads import (
    one_blas_thread,
    parallel_map,
    spans,
    thread_count,
)

# H is a difference, which loses digits where the effects explain nearly all of a combination of the
# columns. A combination that keeps less than this share of its squares is summed again by row.
WEAK = 1e-4
# From this many levels on, a block is summed in the solver's own order and solved where it lies,
# which saves three copies of it. Only time and memory depend on this.
IN_PLACE = 100_000
# Each thread holds a block of all the levels by `WIDTH` columns, so only a few work at once.
_MAX_THREADS = 4
# Up to this many columns are cheaper one by one than as a block. Only time and memory depend on it.
ONE_BY_ONE = 3

T = TypeVar("T")
# A matrix whose row i is ``rows[index[i]]``.
Indexed = tuple[Ints, SparseRows]
_Arrays = tuple[Ints, Ints, Floats]


@kernel
def _add_crossed(left: _Arrays, weights: Floats, right: _Arrays, x: Floats, out: Floats) -> None:
    """Add A'WBx to `out`, for `WIDTH` columns. A run of rows that share a row of A writes once."""
    (to, to_columns, to_values), (of, of_columns, of_values) = left, right
    to_step, of_step, step = int(len(to_values) > 1), int(len(of_values) > 1), int(len(weights) > 1)
    last, total = len(to) - 1, spread(0.0)
    for i in range(len(to)):
        a, b, coming = np.uint32(to[i]), np.uint32(of[i]), min(i + 2 * AHEAD, last)
        for s in range(of_columns.shape[1]):
            prefetch(x, of_columns[np.uint32(of[coming]), s])
            factor = spread(weights[i * step] * of_values[b * of_step, s])
            total = multiply_add(factor, load(x, of_columns[b, s]), total)
        if i == last or to[i] != to[i + 1]:
            for s in range(to_columns.shape[1]):
                prefetch(out, to_columns[np.uint32(to[coming]), s])
                factor, at = spread(to_values[a * to_step, s]), to_columns[a, s]
                store(out, at, multiply_add(factor, total, load(out, at)))
            total = spread(0.0)


def add_crossed(
    left: Indexed, weights: Floats | None, right: Indexed, x: Floats, out: Floats
) -> None:
    """Add A' diag(weights) B x to `out`, where A is `left` and B is `right`."""
    a, b = ((as_codes(i), as_codes(m.columns), as_floats(m.values)) for i, m in (left, right))
    assert x.shape[1] == out.shape[1] == WIDTH
    _add_crossed(a, or_one(weights), b, as_floats(x), out)


def _each(task: Callable[[T], object], items: Sequence[T], label: str) -> list:
    with one_blas_thread:
        return parallel_map(task, items, label, min(thread_count(), _MAX_THREADS))


def _dummies(codes: Ints, size: int) -> Indexed:
    return codes, SparseRows(np.arange(size, dtype=np.int32)[:, None], np.ones((1, 1)), size)


def _split(cells: SparseRows) -> tuple[SparseRows, SparseRows]:
    """The first entry of each cell, if no other entry shares its columns, and the other entries."""
    columns, values = cells.columns, cells.values
    size = int(columns[:, 0].max(initial=-1)) + 1
    cut, size = (1, size) if size <= columns[:, 1:].min(initial=size) else (0, 0)
    first = SparseRows(as_codes(columns[:, :cut]), as_floats(values[:, :cut]), size)
    others = as_codes(columns[:, cut:] - np.int32(size))
    return first, SparseRows(others, as_floats(values[:, cut:]), cells.size - size)


class _Sums:
    """A' diag(weights) X, as an operator on blocks of columns."""

    def __init__(self, left: Indexed, weights: Floats | None, columns: Columns) -> None:
        self._left, self._weights, self._columns = left, weights, columns
        index, rows = left

        def summed(j: int) -> Floats:
            if j == len(columns.at):
                return rows.transposed_dot(group_sum(index, weights, len(rows)))
            return rows.transposed_dot(columns.number_sums(j, index, len(rows), weights))

        # The sums of each of the numbers, and then of the ones by which dummies are centred.
        self._mix = np.zeros((len(columns.at), columns.shape[1]))
        self._mix[np.arange(len(columns.at)), columns.at] = 1
        if columns.coded_centre.any():
            self._mix = np.vstack([self._mix, -columns.coded_centre])
        self._plain = np.empty((len(self._mix), rows.size))
        parallel_map(lambda j: np.copyto(self._plain[j], summed(j)), range(len(self._mix)))

    def dot(self, mix: Floats, out: Floats) -> Floats:
        """Overwrite `out`, which has `WIDTH` columns. Those that `mix` lacks become zero."""
        mix = in_lanes(mix)
        plain = self._mix @ mix

        def start(at: slice) -> None:
            if plain.any():
                np.matmul(self._plain.T[at], plain, out=out[at])
            else:
                out[at] = 0

        with one_blas_thread:  # threads share the cost of touching fresh memory
            parallel_map(start, spans(len(out), ROWS_AT_ONCE))
        for block in self._columns.coded:
            if (table := block.table @ mix).any():
                weights = times(self._weights, block.values)
                add_crossed(self._left, weights, _dummies(block.codes, block.size), table, out)
        return out

    def transposed_dot(self, x: Floats) -> Floats:
        out = self._mix.T @ (self._plain @ x)
        for block in self._columns.coded:
            sums, weights = np.zeros((block.size, x.shape[1])), times(self._weights, block.values)
            add_crossed(_dummies(block.codes, block.size), weights, self._left, x, sums)
            out += block.table.T @ sums
        return out


def _solve_in_order(solver: Solver, block: Floats) -> None:
    """`Solver.solve`, in place, for levels in the order of their elimination."""
    if solver.is_small:
        solver.fringe.solve_in_order(block, solver.exact().solve_core)
        return
    scaling = _reciprocal(take(solver.diagonal, solver.fringe.plan.order))
    negligible = LEFT_BY_FRINGE * column_products(block, block, scaling)
    solver.fringe.solve_in_order(
        block, lambda rhs: solver.solve_core(rhs, TIGHT, negligible, False)
    )


def _reciprocal(diagonal: Floats) -> Floats:
    return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)


@dataclass(frozen=True)
class NetColumns:
    """X̃, the `columns` net of the effects of an `absorber`.

    Attributes
    ----------
    first, others
        The cells' entries in the first term, and in the other terms.
    scaling
        One over the first term's diagonal of S.
    later_loadings
        The rows of L for the other terms.
    triangle
        A matrix R with R'R = H. It need not be triangular.
    spread, size
        The root of each column's sum of squares, and of the squares that were summed to find it.
    """

    absorber: Absorber
    columns: Columns
    first: SparseRows
    others: SparseRows
    scaling: Floats
    later_loadings: Floats
    triangle: Floats
    spread: Floats
    size: Floats

    @classmethod
    def of(cls, absorber: Absorber, columns: Columns) -> "NetColumns":
        """Solve for the loadings, `WIDTH` columns at a time, and factor H."""
        k, (first, others), solver = columns.shape[1], _split(absorber.cells), absorber.solver
        require_memory(
            8.0 * k * (others.size + 8 * k),
            f"Taking {others.size:,} effects off {k:,} covariates",
            "Absorb the dummies with fe().",
        )
        gram, squares = columns.gram(absorber.weights)
        spread = np.sqrt(np.maximum(gram.diagonal(), 0))
        cells, in_place = absorber.cells, solver.size >= IN_PLACE
        place = solver.fringe.plan.place[: cells.size] if in_place else np.arange(cells.size)
        cells = replace(cells, columns=as_codes(place)[cells.columns])
        sums = _Sums((absorber.cell, cells), absorber.weights, columns)
        later = np.empty((others.size, k))

        def solve(span: slice) -> None:
            width = span.stop - span.start
            block = sums.dot(np.eye(k, width, -span.start), empty_block((cells.size, WIDTH)))
            if in_place:
                _solve_in_order(solver, block)
            else:
                block[:, :width] = solver.solve_for_fit(block[:, :width].copy())
            gram[:, span] -= sums.transposed_dot(block)[:, :width]
            later[:, span] = block[place[first.size :], :width]

        for span in spans(k, WIDTH)[:1]:  # alone, since it settles how the solver works
            solve(span)
        _each(solve, spans(k, WIDTH)[1:], "Taking the effects off the covariates")
        scaling = _reciprocal(solver.diagonal[: first.size])
        size = np.sqrt(squares)
        found = cls(absorber, columns, first, others, scaling, later, gram[:0], spread, size)
        return replace(found, triangle=found._factor((gram + gram.T) / 2))

    def _factor(self, schur: Floats) -> Floats:
        """R with R'R = H, from a `schur` complement whose errors are relative to X'WX.

        In the basis of its eigenvectors, the column of each weak direction v is found again as
        X̃'W(X̃v), whose error is relative to X̃v. A pivoted Cholesky factor keeps that accuracy, so
        collinear columns are told apart as well as by a QR factorization of X̃.
        """
        unit = np.where(self.size > 0, self.size, 1)
        basis = linalg.null_space(self._constants() * unit)
        values, vectors = np.linalg.eigh(basis.T @ (schur / unit / unit[:, None]) @ basis)
        vectors = basis @ vectors
        rotated, directions = np.diag(values), vectors / unit[:, None]
        for j in track(np.flatnonzero(values < WEAK), "Checking for collinear covariates"):
            net = self.dot(directions[:, j])[0]
            again = self.transposed_dot(self.absorber.weighted(net)) @ directions[:, j:]
            rotated[j, j:] = rotated[j:, j] = again
        if not len(values):
            return np.zeros(schur.shape)
        factor, order, rank, _ = lapack.dpstrf(rotated, tol=1e-28)
        factor[rank:] = 0
        triangle = np.triu(factor) @ (vectors.T * self.size)[order - 1]
        return np.pad(triangle, ((0, len(unit) - len(triangle)), (0, 0)))

    def _constants(self) -> Floats:
        """Combinations of the columns, by row, that the first term is known to span: the sum of a
        full set of dummies, if that term is a set of intercepts."""
        found = [np.zeros(self.columns.shape[1])]
        if self.first.columns.shape[1] and (self.first.values == 1).all():
            for block in self.columns.coded:
                own = block.table.any(axis=0)
                is_full = np.array_equal(block.table[:, own], np.eye(block.size))
                is_shared = sum(other.table[:, own].any() for other in self.columns.coded) > 1
                found += [own.astype(float)] * (is_full and block.values is None and not is_shared)
        return np.array(found)

    def select(self, columns: Ints) -> "NetColumns":
        return replace(
            self,
            columns=self.columns.select(columns),
            later_loadings=self.later_loadings[:, columns],
            triangle=self.triangle[:, columns],
            spread=self.spread[columns],
            size=self.size[columns],
        )

    def dot(self, mix: Floats) -> tuple[Floats, Floats]:
        """X̃ @ mix and L @ mix, for a vector."""
        absorber, net, later = self.absorber, self.columns.dot(mix), self.later_loadings @ mix
        by_cell = self.others.dot(later)
        sums = absorber.cell_sums(net) - absorber.solver.weights * by_cell
        own = self.scaling * self.first.transposed_dot(sums)
        absorber.subtract(by_cell + self.first.dot(own), net)
        return net, np.concatenate([own, later])

    def transposed_dot(self, vector: Floats) -> Floats:
        """X̃' @ vector."""
        absorber = self.absorber
        sums = group_sum(absorber.cell, vector, len(absorber.cells))
        by_cell = self.first.dot(self.scaling * self.first.transposed_dot(sums))
        sums -= absorber.solver.weights * by_cell
        rest = absorber.weighted(take(-by_cell, absorber.cell))
        rest += vector
        later = self.others.transposed_dot(sums) @ self.later_loadings
        return self.columns.transposed_dot(rest) - later

    def over_loadings(self, task: Callable[[slice, Floats], T], mix: Floats, label: str) -> list[T]:
        """Run `task` on L @ mix, under a bar with this `label`.

        Each call gets some columns of `mix`, and their loadings as a block of all the levels by
        `WIDTH` columns, which is filled up with zeros. Several calls may run at once.
        """
        absorber, cut = self.absorber, self.first.size
        first = replace(self.first, size=absorber.cells.size)
        sums = _Sums((absorber.cell, first), absorber.weights, self.columns)
        cells, weights = np.arange(len(first), dtype=np.int32), -absorber.solver.weights

        def run(span: slice) -> T:
            out = sums.dot(mix[:, span], empty_block((first.size, WIDTH)))
            out[cut:] = self.later_loadings @ in_lanes(mix[:, span])
            add_crossed((cells, first), weights, (cells, self.others), out[cut:], out)
            out[:cut] *= self.scaling[:, None]
            return task(span, out)

        return _each(run, spans(mix.shape[1], WIDTH), label)

    def sums(self, group: Ints, size: int, vector: Floats, mix: Floats) -> Floats:
        """Groups × columns of `mix`: the sum in each group of `vector` times the row of X̃ @
        mix."""
        out, label = np.empty((size, mix.shape[1])), "Summing the scores"

        def of_column(j: int) -> None:
            net = self.dot(mix[:, j])[0]
            net *= vector
            out[:, j] = group_sum(group, net, size)

        if mix.shape[1] <= ONE_BY_ONE:
            _each(of_column, range(mix.shape[1]), label)
            return out
        groups, design = _dummies(group, size), (self.absorber.cell, self.absorber.cells)
        sums = _Sums(groups, vector, self.columns)

        def of_block(span: slice, loadings: Floats) -> None:
            own = sums.dot(mix[:, span], empty_block((size, WIDTH)))
            add_crossed(groups, vector, design, loadings, own)
            out[:, span] = own[:, : span.stop - span.start]

        self.over_loadings(of_block, -mix, label)
        return out
