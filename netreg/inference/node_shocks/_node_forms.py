"""Quadratic forms in the effects of an edge list's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import compact_matrix, in_lanes, product
from netreg.linalg.matrices._grouping import as_codes, group_sum
from netreg.linalg.matrices._outer import add_mixed_at, add_products_at


@dataclass(frozen=True)
class NodeForm:
    """x → Ax, for A = ``matrix − means @ diag(signs) @ means.T``."""

    matrix: sparse.csr_array
    means: sparse.csr_array
    signs: Floats

    def __call__(self, x: Floats) -> Floats:
        out = product(self.matrix, x)
        out -= product(self.means, self.signs[:, None] * (self.means.T @ x))
        return out

    def __neg__(self) -> "NodeForm":
        return NodeForm(-self.matrix, self.means, -self.signs)

    def __sub__(self, other: "NodeForm") -> "NodeForm":
        means = sparse.hstack([self.means, other.means], "csr")
        return NodeForm(self.matrix - other.matrix, means, np.append(self.signs, -other.signs))


def variance_form(u: sparse.csr_array, weights: Floats) -> NodeForm:
    """x'Ax is the weighted variance of ux."""
    share, length = weights / weights.sum(), np.diff(u.indptr)
    single, several = u.indptr[:-1][length == 1], np.flatnonzero(length > 1)
    squares = group_sum(u.indices[single], share[length == 1] * u.data[single] ** 2, u.shape[1])
    rest = compact_matrix(u[several])
    matrix = sparse.diags_array(squares, format="csr") + rest.T.tocsr() @ sparse.csr_array(
        rest * share[several, None]
    )
    return NodeForm(
        compact_matrix(matrix), compact_matrix(sparse.csr_array((u.T @ share)[:, None])), np.ones(1)
    )


@dataclass(frozen=True)
class NodeFormEntries:
    """Reads x'Ax for each form of a basis from the products xᵢxⱼ at their joint entries.

    Attributes
    ----------
    rows, cols : (entries,)
    values : (basis, entries)
    means : (means, nodes)
    signs : (basis, means)
    mix : (forms, basis)
    """

    rows: Ints
    cols: Ints
    values: sparse.csr_array
    means: sparse.csr_array
    signs: sparse.csr_array
    mix: Floats

    def renumbered(self, place: Ints) -> "NodeFormEntries":
        """For columns that have node i at ``place[i]``."""
        rows, cols = as_codes(place[self.rows]), as_codes(place[self.cols])
        means = compact_matrix(self.means[:, np.argsort(place)])
        return replace(self, rows=rows, cols=cols, means=means)

    def traces(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Σ x'Ax over up to `WIDTH` columns: forms × 1, or × each column of their `weights`."""
        if weights is None:
            products, weights = np.zeros((1, len(self.rows))), np.ones((x.shape[1], 1))
            lanes = in_lanes(x)
            add_products_at(self.rows, self.cols, lanes, lanes, products[0])
        else:
            products = np.zeros((weights.shape[1], len(self.rows)))
            add_mixed_at(self.rows, self.cols, x, x, weights, products)
        raw = np.column_stack([self.values @ row for row in products])
        return self.mix @ (raw - self.signs @ product(self.means, x) ** 2 @ weights)


class NodeForms(Sequence[NodeForm]):
    """Several forms, each of which is a `mix` of the few in `basis`."""

    def __init__(self, forms: Sequence[NodeForm]) -> None:
        self._forms = forms
        self.basis: list[NodeForm] = []
        self.mix = np.empty((len(forms), 0))
        self.reader: NodeFormEntries | None = None
        if not forms:
            return
        probe = generator(Stream.BASIS_OF_FORMS).standard_normal((forms[0].matrix.shape[0], 1))
        images = np.hstack([form(probe) for form in forms])
        size = np.maximum(np.linalg.norm(images, axis=0), 1e-300)
        triangle, order = linalg.qr(images / size, mode="r", pivoting=True)
        kept = np.sort(order[: max(np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12), 1)])
        self.basis = [forms[k] for k in kept]
        self.mix = (
            np.linalg.lstsq(images[:, kept] / size[kept], images, rcond=None)[0].T / size[kept]
        )
        upper = [sparse.triu(form.matrix, format="coo") for form in self.basis]
        n = len(probe)
        keys, at = np.unique(
            np.concatenate([m.row.astype(np.int64) * n + m.col for m in upper]), return_inverse=True
        )
        values = np.concatenate([m.data * (2 - (m.row == m.col)) for m in upper])
        starts = np.cumsum([0] + [m.nnz for m in upper])
        self.reader = NodeFormEntries(
            rows=as_codes(keys // n),
            cols=as_codes(keys % n),
            values=sparse.csr_array((values, at, starts), (len(upper), len(keys))),
            means=compact_matrix(sparse.hstack([form.means for form in self.basis]).T),
            signs=sparse.block_diag([form.signs[None] for form in self.basis], "csr"),
            mix=self.mix,
        )

    @classmethod
    def of(cls, forms: Sequence[NodeForm]) -> "NodeForms":
        return forms if isinstance(forms, cls) else cls(forms)

    def __len__(self) -> int:
        return len(self._forms)

    def __getitem__(self, at: Any) -> Any:
        return self._forms[at]

    def traces(self, x: Floats, weights: Floats | None = None) -> Floats:
        """As `NodeFormEntries.traces`, for any number of forms."""
        if self.reader is None:
            return np.empty((0, 1 if weights is None else weights.shape[1]))
        return self.reader.traces(x, weights)
