"""One source's response to batches of random signs, with nothing dense by edge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from netreg._types import Floats
from netreg.inference.node_shocks._node_forms import NodeForms
from netreg.linalg._solver import Solver
from netreg.linalg.iterative._iterative import LEFT_BY_FRINGE
from netreg.linalg.matrices._blocks import compact_matrix, product, subtract_product
from netreg.linalg.randomized._signs import sign_words, signed_product, squared_gap, squared_gaps
from netreg.linalg.runtime._lanes import WIDTH


@dataclass(frozen=True)
class ResponseBatch:
    """Means over one batch of draws.

    Attributes
    ----------
    variances, moments, traces
        As in `Response`: by node, by filter and by form.
    balance_parts : (2, n) or None
        The squares of what least squares leaves of the `sums`, and of what it explains.
    """

    variances: Floats
    moments: Floats
    traces: Floats
    balance_parts: np.ndarray | None


class ResponseDraws:
    """All that a batch needs, which leaves the user's table behind.

    Parameters
    ----------
    incidence : (m, n)
    basis : (m, k)
        As in `EdgeSystem`.
    means : (components, n)
        Takes the mean of the effects in each component.
    shifts : (n, components + k)
        Turns those means and the covariates' slopes into what the effects lose.
    source, filters, forms
        As in `EdgeSystem.response`.
    sums : (m, n), optional
        The filter whose parts give the balance, if that is wanted.
    """

    def __init__(
        self,
        solver: Solver,
        *,
        incidence: sparse.csr_array,
        basis: Floats,
        means: sparse.csr_array,
        shifts: sparse.csr_array,
        source: sparse.csr_array,
        filters: Sequence[sparse.csr_array | None],
        forms: NodeForms,
        tolerance: float,
        sums: sparse.csr_array | None = None,
    ) -> None:
        self._solver, self._tolerance = solver, tolerance
        # Nodes are in the order of elimination throughout.
        order, self._place = solver.fringe.plan.order, solver.fringe.plan.place[: solver.size]
        incidence = sparse.csr_array(incidence[:, order])
        self._means, self._shifts = compact_matrix(means[:, order]), compact_matrix(shifts[order])
        self._reader = None if forms.reader is None else forms.reader.renumbered(self._place)
        whole = sparse.csr_array(sparse.hstack([incidence, sparse.csr_array(basis)], "csr"))

        def filtered(
            h: sparse.csr_array | None, fitted: sparse.csr_array
        ) -> list[sparse.csr_array]:
            across = None if h is None else h.T.tocsr()
            return [compact_matrix(m if across is None else across @ m) for m in (source, fitted)]

        self._rhs = compact_matrix(whole.T.tocsr() @ source)
        self._negligible = LEFT_BY_FRINGE * float(source.data @ source.data)
        self._filters = [filtered(h, whole) for h in filters]
        self._sums: list[sparse.csr_array] | None = None
        if sums is not None:
            is_first = len(filters) > 0 and filters[0] is sums and basis.shape[1] == 0
            self._sums = self._filters[0] if is_first else filtered(sums, incidence)

    def __call__(self, rng: np.random.Generator) -> ResponseBatch:
        words, n = sign_words(rng, self._rhs.shape[1]), self._solver.size
        x = signed_product(self._rhs, words)
        effects, slopes = x[:n], x[n:]
        solve = partial(
            self._solver.solve_core,
            tolerance=self._tolerance,
            negligible=self._negligible,
            any_rhs=False,
        )
        self._solver.fringe.solve_in_order(effects, solve)
        parts, moments = None, []
        if (sums := self._sums) is not None:
            parts = squared_gaps(sums[0], words, sums[1], effects)
        for own in self._filters:
            moments.append(
                parts[0].sum()
                if parts is not None and own is sums
                else squared_gap(own[0], words, own[1], x)
            )
        levels = np.vstack([product(self._means, effects), slopes])
        by_node = subtract_product(effects, self._shifts, levels)  # which centres the effects
        traces = np.empty(0) if self._reader is None else self._reader.traces(effects)[:, 0]
        return ResponseBatch(
            variances=by_node[self._place] / WIDTH,
            moments=np.array(moments) / WIDTH,
            traces=traces / WIDTH,
            balance_parts=None if parts is None else parts.astype(np.float32),
        )
