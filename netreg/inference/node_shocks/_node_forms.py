"""Traces of several quadratic forms in the effects of an edge list's nodes, taken at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.inference.leave_out._forms import FormOperator
from netreg.linalg.matrices._blocks import compact_matrix, in_lanes, product
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.matrices._outer import add_mixed_at, add_products_at


@dataclass(frozen=True)
class NodeFormEntries:
    """Reads x'Ax for each form of a basis from the products xᵢxⱼ at their joint entries.

    Attributes
    ----------
    rows, cols : (entries,)
    values : (basis, entries)
    means, partners : (means, nodes)
        The two factors of each product of means.
    owners : (basis, means)
    mix : (forms, basis)
    """

    rows: Ints
    cols: Ints
    values: sparse.csr_array
    means: sparse.csr_array
    partners: sparse.csr_array
    owners: sparse.csr_array
    mix: Floats

    def renumbered(self, place: Ints) -> "NodeFormEntries":
        """For columns that have node i at ``place[i]``."""
        rows, cols = as_codes(place[self.rows]), as_codes(place[self.cols])
        means, partners = (
            compact_matrix(m[:, np.argsort(place)]) for m in (self.means, self.partners)
        )
        return replace(self, rows=rows, cols=cols, means=means, partners=partners)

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
        of_means = self.owners @ (product(self.means, x) * product(self.partners, x))
        return self.mix @ (raw + of_means @ weights)


class NodeForms(Sequence[FormOperator]):
    """Several forms, each of which is a `mix` of the few in `basis`."""

    def __init__(self, forms: Sequence[FormOperator]) -> None:
        self._forms = forms
        self.basis: list[FormOperator] = []
        self.mix = np.empty((len(forms), 0))
        self.reader: NodeFormEntries | None = None
        if not forms:
            return
        probe = generator(Stream.BASIS_OF_FORMS).standard_normal((forms[0].local.shape[0], 1))
        images = np.hstack([form @ probe for form in forms])
        size = np.maximum(np.linalg.norm(images, axis=0), 1e-300)
        kept = [0]  # Each form joins in its turn, so that rounding cannot choose among them.
        for k in range(1, len(forms)):
            if np.linalg.matrix_rank((images / size)[:, [*kept, k]], 1e-10) > len(kept):
                kept.append(k)
        self.basis = [forms[k] for k in kept]
        self.mix = (
            np.linalg.lstsq(images[:, kept] / size[kept], images, rcond=None)[0].T / size[kept]
        )
        upper = [sparse.triu(form.local, format="coo") for form in self.basis]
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
            means=compact_matrix(sparse.vstack([form.means for form in self.basis])),
            partners=compact_matrix(sparse.hstack([form.spread for form in self.basis]).T),
            owners=sparse.block_diag([np.ones((1, f.means.shape[0])) for f in self.basis], "csr"),
            mix=self.mix,
        )

    @classmethod
    def of(cls, forms: Sequence[FormOperator]) -> "NodeForms":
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
