"""What a model shows of its effects."""

from collections.abc import Mapping

import pandas as pd
from scipy import sparse

from netreg._boundary import public
from netreg._lookups import ByTerm, read_only
from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows


@public
class Design:
    """The effects of a model, for the rows of its sample. Each mapping is keyed by term."""

    def __init__(self, data: CodedRows) -> None:
        self._data = data

    @property
    def terms(self) -> list[str]:
        """The names of the terms, in the order of the formula."""
        return [term.name for term in self._data.terms]

    @property
    def focal(self) -> str:
        """The second `fe()` term, or the only one, or the `edge()` term."""
        return self._data.focal.name

    @property
    def kinds(self) -> Mapping[str, str]:
        """``"intercept"``, ``"slope"`` or ``"edge"``."""
        return {
            t.name: "intercept" if t.is_intercept else "edge" if t.slope is None else "slope"
            for t in self._data.terms
        }

    @property
    def incidence(self) -> Mapping[str, sparse.csr_array]:
        """Sparse matrices of rows by levels."""
        return ByTerm(self.terms, lambda name: self._data.term(name).incidence())

    @property
    def levels(self) -> Mapping[str, pd.Index]:
        """The user's ids, sorted, in the order of the columns."""
        return {term.name: term.levels for term in self._data.terms}

    @property
    def codes(self) -> Mapping[str, Ints]:
        """Each row's position in `levels`. For an edge, that of its destination."""
        return {term.name: read_only(term.codes) for term in self._data.terms}
