"""What a model shows of its design and its solver."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, NetregError, suggestion
from netreg._types import Floats, Ints
from netreg.design._data import Data
from netreg.inference._covariance import leverages
from netreg.inference._least_squares import least_squares
from netreg.inference._normalization import Normalization
from netreg.inference._rank import effects_rank
from netreg.linalg._projection import Algorithm

V = TypeVar("V")
A = TypeVar("A", bound=np.ndarray)


def read_only(array: A) -> A:
    view = array.view()
    view.setflags(write=False)
    return view


class UnknownKey(NetregError, KeyError):
    def __init__(self, name: Any, known: Iterable[Any]) -> None:
        known = list(known)
        super().__init__(f"There is no {name!r} among {known}.{suggestion(name, known)}")

    def __str__(self) -> str:
        return str(self.args[0])


class ByTerm(Mapping[str, V]):
    """A mapping whose values are made when asked for."""

    def __init__(self, names: Iterable[str], make: Callable[[str], V]) -> None:
        self._names, self._make = list(names), make

    def __getitem__(self, name: str) -> V:
        if name not in self._names:
            raise UnknownKey(name, self._names)
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<mapping with keys {self._names}>"


class Design:
    """The effects of a model, for the rows of its sample. Each mapping is keyed by term."""

    def __init__(self, data: Data) -> None:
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


class EffectSolver:
    """Weighted least squares on a model's effects, whose incidence matrices side by side are D."""

    def __init__(self, data: Data) -> None:
        self._data, self._projector = data, data.layout.projector

    def _checked(self, values: Any, length: int, per: str) -> Floats:
        array = np.asarray(values, float)
        if array.ndim not in (1, 2) or len(array) != length or not np.isfinite(array).all():
            raise InputError(
                f"Expected finite values for each of {length:,} {per}; got shape {array.shape}, "
                f"with {np.count_nonzero(~np.isfinite(array)):,} not finite."
            )
        return array

    @property
    def rank(self) -> int:
        """The rank of D: exact for up to two terms, and otherwise at least the true rank."""
        return effects_rank(self._data.terms, self._projector.solver)[0]

    def solve(self, rhs: Any) -> Floats:
        """One solution b of D'WD b = rhs, for a vector or for columns in the range of D'."""
        layout, solver = self._data.layout, self._projector.solver
        array = self._checked(rhs, solver.size, "levels")
        block = array.reshape(solver.size, -1)
        block = block if layout.basis is None else layout.basis.T @ block
        null = solver.null_vector
        noise = np.sqrt(np.where(solver.diagonal > 0, solver.diagonal, 1))
        if (np.abs(null @ block) > 1e-7 * (1 / noise) @ np.abs(block)).any():
            raise InputError("The system has no solution: rhs must be D'v for some vector v.")
        return layout.to_effects(solver.solve(block)).reshape(array.shape)

    def residualize(self, values: Any) -> Floats:
        """A vector, or columns, net of the effects."""
        out = np.array(self._checked(values, self._data.nobs, "rows"), order="F")
        self._projector.absorb(list(out.T) if out.ndim == 2 else [out])
        return out

    def effects(self, values: Any) -> dict[str, pd.Series]:
        """The effects that best fit a vector, normalized as `Results.effects` are."""
        data = self._data
        vector = self._checked(values, data.nobs, "rows").reshape(data.nobs)
        fit = least_squares(self._projector, vector, data.exog[:, :0], data.absorbs_intercept)
        normalization = Normalization(data)
        effects = normalization.apply(normalization.raw(fit))
        return {term.name: normalization.series(effects, term) for term in data.terms}

    def leverage(self, *, algorithm: str = "auto", draws: int = 200, seed: int = 0) -> Floats:
        """The diagonal of the effects' hat matrix."""
        return leverages(self._projector, None, Algorithm(algorithm, draws, seed))
