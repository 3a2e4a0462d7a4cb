"""Place the terms side by side as one design, with one row for each distinct cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._memory import require_codes
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.linalg._absorber import Absorber
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_floats, combine_all, group_mean, take

# A slope's deviation from its level's mean is rounding error below this share of that mean.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Layout:
    """Where each term sits among the solver's columns, and among the entries of a cell.

    A slope that has an intercept is centred within its levels, so that its scale cannot harm
    the solver. `basis` maps the solver's coefficients back to the user's effects.
    """

    absorber: Absorber
    columns: dict[str, slice]
    entries: dict[str, slice]
    basis: sparse.csr_array | None

    def to_effects(self, coefs: Floats) -> Floats:
        return coefs if self.basis is None else self.basis @ coefs

    def readout(self, name: str) -> Floats:
        """Values, in place of the cells' own, that read off each cell's effect in this term."""
        cells, entry = self.absorber.cells, self.entries[name].start
        if self.basis is None:
            return np.eye(cells.columns.shape[1])[[entry]]
        width = cells.columns.shape[1]
        picked = self.basis[np.repeat(cells.columns[:, entry], width), cells.columns.ravel()]
        return as_floats(np.asarray(picked).reshape(len(cells), width))


def _signs(terms: Sequence[Term]) -> Floats | None:
    if len(terms) == 1 and terms[0].origin is not None and terms[0].slope is None:
        return np.ones(terms[0].size)
    if len(terms) == 2 and all(term.is_intercept for term in terms):
        return np.repeat([1.0, -1.0], [term.size for term in terms])
    return None


def _cell_keys(terms: Sequence[Term]) -> list[Ints]:
    keys = list({term.group: term.codes for term in terms}.values())
    keys += [term.origin for term in terms if term.origin is not None]
    slopes = [term.slope for term in terms if term.slope is not None]
    return keys + [np.unique(slope, return_inverse=True)[1] for slope in slopes]


def lay_out(terms: Sequence[Term], weights: Floats | None) -> Layout:
    """Build the design D of the fixed effects, with one row for each distinct cell.

    Rows that share all their ids and slopes have the same row of D, and form a cell. With worker
    and firm effects, a cell is a match. If C has one row for each cell, and w holds the total
    weight of each cell, then D'WD = C' diag(w) C. The solver therefore needs only C.

    The terms' columns stand side by side, one for each level. In a cell's row, an intercept puts 1
    at the cell's level, and a slope puts the value of its variable there. An edge puts that number
    at its destination, and its negative at its origin.

    Parameters
    ----------
    terms
        Each has the codes of its levels, of shape (n,).
    weights
        The diagonal of W, of shape (n,), or None for equal weights.

    Returns
    -------
    Layout
        It holds C, the cell of each row, and the columns of each term.
    """
    cell, heads = combine_all(_cell_keys(terms), terms[0].size)
    starts = np.cumsum([0] + [term.size for term in terms])
    size = int(starts[-1])
    require_codes(size, "levels")
    columns = {term.name: slice(int(a), int(b)) for term, a, b in zip(terms, starts, starts[1:])}
    intercepts = {term.group: columns[term.name].start for term in terms if term.is_intercept}
    entries: dict[str, slice] = {}
    indices: list[Ints] = []
    values: list[Floats] = []
    shifts = []
    for term in terms:
        start, first_entry = columns[term.name].start, len(indices)
        level = take(term.codes, heads)
        indices.append(level + np.int32(start))
        values.append(np.ones(1) if term.slope is None else term.slope[heads])
        if term.origin is not None:
            indices.append(term.origin[heads] + np.int32(start))
            values.append(-values[-1])
        if term.slope is not None and term.group in intercepts:
            centre = group_mean(term.codes, term.slope, weights, term.size)
            values[-1] -= centre[level]
            values[-1][np.abs(values[-1]) <= _ROUNDING * np.abs(centre[level])] = 0
            own = np.arange(term.size)
            position = (own + intercepts[term.group], own + start)
            shifts.append(sparse.csr_array((-centre, position), shape=(size, size)))
        entries[term.name] = slice(first_entry, len(indices))
    stacked = as_floats(np.column_stack(np.broadcast_arrays(*values)))
    cells = SparseRows(np.column_stack(indices), stacked, size)
    basis = sparse.csr_array(sum(shifts, sparse.eye_array(size))) if shifts else None
    return Layout(Absorber(cell, cells, weights, _signs(terms)), columns, entries, basis)
