"""One source's response to batches of random signs, with nothing dense by edge."""

from collections.abc import Sequence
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


class ResponseDraws:
    """All that a batch needs, which leaves the user's table behind.

    Parameters
    ----------
    design
        The incidence matrix, and the orthonormal covariates.
    centring
        Two matrices. The first takes means of the solved effects. The second turns those means and
        the covariates' slopes into what the effects lose.
    sums
        The filter whose parts give the balance, if that is wanted.
    """

    def __init__(
        self,
        solver: Solver,
        design: tuple[sparse.csr_array, Floats],
        centring: tuple[sparse.csr_array, sparse.csr_array],
        source: sparse.csr_array,
        filters: Sequence[sparse.csr_array | None],
        forms: NodeForms,
        tolerance: float,
        sums: sparse.csr_array | None = None,
    ) -> None:
        self._solver, self._tolerance = solver, tolerance
        # Nodes are in the order of elimination throughout.
        order, self._place = solver.fringe.plan.order, solver.fringe.plan.place[: solver.size]
        design = sparse.csr_array(design[0][:, order]), design[1]
        self._centring = compact_matrix(centring[0][:, order]), compact_matrix(centring[1][order])
        self._forms = forms.renumbered(self._place)
        whole = sparse.csr_array(sparse.hstack([design[0], sparse.csr_array(design[1])], "csr"))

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
            is_first = len(filters) > 0 and filters[0] is sums and design[1].shape[1] == 0
            self._sums = self._filters[0] if is_first else filtered(sums, design[0])

    def __call__(
        self, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats, np.ndarray | None]:
        """The mean squares of the effects by node, the moments, the traces, and the balance's two
        parts: the squares of what least squares leaves of the sums, and of what it explains."""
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
        means, lost = self._centring
        by_node = subtract_product(effects, lost, np.vstack([product(means, effects), slopes]))
        traces = self._forms.traces(effects)[:, 0]
        return (
            by_node[self._place] / WIDTH,
            np.array(moments) / WIDTH,
            traces / WIDTH,
            None if parts is None else parts.astype(np.float32),
        )
