"""Place the terms side by side as one design, with one row for each distinct cell."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netreg._memory import require_codes
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.linalg._absorber import Absorber
from netreg.linalg._algorithm import MAX_SOLVES
from netreg.linalg._border import Border
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_floats, combine_all, group_mean, take

# A slope's deviation from its level's mean is rounding error below this share of that mean.
_ROUNDING = 1e-12
# Further terms with up to this many levels in all are a border, at one solve for each level. Beyond
# that they join the cells, and the solver takes them with the main terms.
MAX_BORDER = MAX_SOLVES


class Layout:
    """Where each term sits among the solver's `columns`, and among the `entries` of a cell.

    A slope that has an intercept is centred within its levels, so that its scale cannot harm
    the solver. `basis` maps the solver's coefficients back to the user's effects.

    Parameters
    ----------
    terms
        Each has the codes of its levels, of shape (n,). Their columns stand side by side.
    weights
        The diagonal of W, of shape (n,), or None for equal weights.
    """

    def __init__(self, terms: Sequence[Term], weights: Floats | None) -> None:
        self._terms, self._weights = terms, weights
        self.columns = _side_by_side(terms, [term.size for term in terms])
        self.entries = _side_by_side(terms, [1 + (term.origin is not None) for term in terms])
        self.size = size = sum(term.size for term in terms)
        require_codes(size, "levels")
        intercepts = {t.group: self.columns[t.name].start for t in terms if t.is_intercept}
        self._centres: dict[str, Floats] = {}
        shifts = []
        for term in terms:
            if term.slope is not None and term.group in intercepts:
                centre = group_mean(term.codes, term.slope, weights, term.size)
                own = np.arange(term.size)
                position = (own + intercepts[term.group], own + self.columns[term.name].start)
                shifts.append(sparse.csr_array((-centre, position), shape=(size, size)))
                self._centres[term.name] = centre
        self.basis = sparse.csr_array(sum(shifts, sparse.eye_array(size))) if shifts else None
        self._absorber: Absorber | None = None
        self._border: Border | None = None

    @property
    def is_laplacian(self) -> bool:
        """Whether the effects are free only up to one constant in each connected component."""
        return _signs(self._terms) is not None

    def _slope(self, term: Term, rows: Ints | slice) -> Floats | None:
        """The term's variable in these rows, in the solver's basis."""
        if term.slope is None or term.name not in self._centres:
            return None if term.slope is None else term.slope[rows]
        centre = self._centres[term.name][term.codes[rows]]
        values = term.slope[rows] - centre
        values[np.abs(values) <= _ROUNDING * np.abs(centre)] = 0
        return values

    @property
    def absorber(self) -> Absorber:
        """The design D of the effects, with one row for each distinct cell. It is built on demand.

        Rows that share all their ids and slopes have the same row of D, and form a cell. With
        worker and firm effects, a cell is a match. If C has one row for each cell, and w holds the
        total weight of each cell, then D'WD = C' diag(w) C. The solver therefore needs only C.

        In a cell's row, an intercept puts 1 at the cell's level, and a slope puts the value of its
        variable there. An edge puts that number at its destination, and its negative at its origin.
        """
        if self._absorber is not None:
            return self._absorber
        cell, heads = combine_all(_cell_keys(self._terms), self._terms[0].size)
        indices: list[Ints] = []
        values: list[Floats] = []
        for term in self._terms:
            start, slope = np.int32(self.columns[term.name].start), self._slope(term, heads)
            indices.append(take(term.codes, heads) + start)
            values.append(np.ones(1) if slope is None else slope)
            if term.origin is not None:
                indices.append(term.origin[heads] + start)
                values.append(-values[-1])
        stacked = as_floats(np.column_stack(np.broadcast_arrays(*values)))
        cells = SparseRows(np.column_stack(indices), stacked, self.size)
        # If two threads get here, both use the first to finish.
        self._absorber = self._absorber or Absorber(cell, cells, self._weights, _signs(self._terms))
        return self._absorber

    def border(self, main: "Layout") -> Border:
        """Our effects, with those that `main` lacks as a border of its system if they are few."""
        if self._border is None:
            further = [term for term in self._terms if term.name not in main.columns]
            if 0 < sum(term.size for term in further) <= MAX_BORDER:
                own = [
                    Columns.dummies(t.codes, self._slope(t, slice(None)), t.size) for t in further
                ]
                at = np.concatenate([np.r_[self.columns[term.name]] for term in further])
                self._border = Border(main.absorber, Columns.beside(own), at)
            else:
                self._border = Border(self.absorber)
        return self._border

    def release(self) -> None:
        """Free the factorization, if there is one."""
        if self._absorber is not None:
            self._absorber.release()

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


def _side_by_side(terms: Sequence[Term], widths: list[int]) -> dict[str, slice]:
    starts = np.cumsum([0, *widths])
    return {term.name: slice(int(a), int(b)) for term, a, b in zip(terms, starts, starts[1:])}
