"""A partial LDL' factorization: the fringe is eliminated, and a core is left to someone else."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._types import Floats
from netreg.linalg.direct import _recurrences
from netreg.linalg.direct._ordering import Plan
from netreg.linalg.matrices._blocks import take_rows
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import group_sum, take
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.runtime._threads import parallel_map, spans

# A pivot this small, against its column's original diagonal, marks a dependent column.
DEPENDENT = 1e-10


@dataclass(frozen=True)
class System:
    """A positive semi-definite matrix.

    `signs` is given for a Laplacian up to signs, and spans its null space on each component.
    `scale` is each node's diagonal before anything was eliminated.
    """

    pattern: Pattern
    values: Floats
    scale: Floats
    signs: Floats | None

    @property
    def diagonal(self) -> Floats:
        return self.values[: self.pattern.size]

    def without_zeros(self) -> "System":
        """With a third effect, the entries that stayers bring cancel when they are eliminated."""
        whole, n = self.pattern, self.pattern.size
        if (used := self.values[n:] != 0).all():
            return self
        pattern = Pattern(n, whole.rows[used], whole.cols[used])
        return replace(
            self, pattern=pattern, values=np.append(self.diagonal, self.values[n:][used])
        )


class Elimination:
    """Moves vectors and matrices from a system to its core, and answers from the core back.

    With the fringe ordered first, the system is

        S = [L 0; K I] [D 0; 0 C] [L' K'; 0 I],

    where L is unit lower triangular, D is diagonal, and the core C is the Schur complement.
    """

    def __init__(self, system: System, plan: Plan) -> None:
        self.plan = plan
        self._triangle = (plan.indptr, plan.indices, plan.n_pivots)
        laplacian, k = system.signs is not None, plan.n_pivots
        scale = take(system.scale, plan.order)
        floor = np.zeros(k) if laplacian else DEPENDENT * scale[:k]
        self._ldl = self._spread(system.values)
        width = np.diff(plan.indptr[: k + 1])
        self._pairs = np.empty(int(np.sum(width * (width - 1))) // 2, np.int32)
        _recurrences.factor(*self._triangle, self._ldl, floor, laplacian, self._pairs)
        self.rank = int(np.count_nonzero(self._ldl[:k]))

        core, values = plan.core, self._core_part(self._ldl)
        signs = None if system.signs is None else system.signs[plan.order[k:]]
        if laplacian:
            weight = np.abs(values[core.size :])
            values[: core.size] = group_sum(core.rows, weight, core.size)
            values[: core.size] += group_sum(core.cols, weight, core.size)
        self.core = System(core, values, scale[k:].copy(), signs)

    def _blank(self) -> Floats:
        return np.zeros(len(self.plan.order) + len(self.plan.indices))

    def _spread(self, values: Floats) -> Floats:
        return group_sum(self.plan.place, values, len(self.plan.order) + len(self.plan.indices))

    def _core_part(self, filled: Floats) -> Floats:
        n, k = len(self.plan.order), self.plan.n_pivots
        return np.concatenate([filled[k:n], filled[n + self.plan.indptr[k] :]])

    def _from_core(self, values: Floats) -> Floats:
        n, k, filled = len(self.plan.order), self.plan.n_pivots, self._blank()
        filled[k:n], filled[n + self.plan.indptr[k] :] = values[: n - k], values[n - k :]
        return filled

    def _forward_rows(self, rows: SparseRows, first: int) -> sparse.csr_array:
        def some(span: slice) -> sparse.csr_array:
            own = rows.take(span)
            columns, values = self.plan.place[own.columns], own.values
            parts = _recurrences.forward_rows(*self._triangle, self._ldl, columns, values, first)
            return sparse.csr_array(parts, (len(columns), rows.size - first))

        pieces = parallel_map(some, spans(len(rows), max(len(rows) // 4 + 1, 100_000)))
        return sparse.csr_array(sparse.vstack(pieces, "csr"))

    def reduce(self, rows: SparseRows) -> sparse.csr_array:
        """What the core sees of each row, as a right-hand side."""
        return self._forward_rows(rows, self.plan.n_pivots)

    def split(self, rows: SparseRows) -> tuple[sparse.csr_array, sparse.csr_array]:
        """F and C, such that the rows' XZX' is FF' plus C times the core's inverse times C'."""
        k, whole = self.plan.n_pivots, self._forward_rows(rows, 0)
        fringe = whole[:, :k]
        fringe.data *= np.sqrt(self._ldl[fringe.indices])
        return fringe, whole[:, k:]

    def solve(self, rhs: Floats, solve_core: Callable[[Floats], Floats]) -> Floats:
        """Z @ rhs (levels × columns): forward substitution, the core, and back substitution."""
        x = take_rows(np.asarray(rhs, float), self.plan.order)
        self.solve_in_order(x, solve_core)
        return take_rows(x, self.plan.place[: len(x)])

    def solve_in_order(self, x: Floats, solve_core: Callable[[Floats], Floats]) -> None:
        """In place, for rows in the plan's order."""
        _recurrences.forward(*self._triangle, self._ldl, x)
        x[self.plan.n_pivots :] = solve_core(x[self.plan.n_pivots :])
        _recurrences.backward(*self._triangle, self._ldl, x)

    def inverse(self, core_inverse: Floats) -> Floats:
        """Z on the system's pattern, from Z on the core's, by the Takahashi recurrences.

        For a pivot p with multipliers l on its later neighbours N, from the last pivot back,

            Z[N, p] = −Z[N, N] l,    Z[p, p] = 1/dₚ − l'Z[N, p].

        Elimination has joined all of N, so Z[N, N] lies on the filled pattern.
        """
        z, none = self._from_core(core_inverse), np.empty(0)
        _recurrences.takahashi(*self._triangle, self._pairs, self._ldl, none, z, none)
        return take(z, self.plan.place)

    def sandwich(
        self, on_core: Callable[..., tuple[Floats, ...]], *meats: Floats
    ) -> tuple[Floats, ...]:
        """Z, and then ZGZ for each of the `meats` G, all on the system's pattern.

        ZGZ is minus the derivative of (S + tG)⁻¹ at t = 0. So this differentiates the
        factorization along G, asks `on_core` for the same given the derivatives of the core,
        and differentiates the recurrences of `inverse`.
        """
        changes = list(map(self._spread, meats))
        for change in changes:
            _recurrences.differentiate(*self._triangle, self._pairs, self._ldl, change)
        inverse, *found = on_core(*map(self._core_part, changes))
        for at, change in enumerate(changes):
            z = self._from_core(inverse)
            y = found[at] = self._from_core(found[at])
            _recurrences.takahashi(*self._triangle, self._pairs, self._ldl, change, z, y)
            found[at] = take(y, self.plan.place, change)
        return take(z, self.plan.place, y), *found
