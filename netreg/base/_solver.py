"""The solver that a model offers to its subclasses."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import InputError
from netreg._options import AlgorithmName
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.regression._covariance import leverages
from netreg.inference.regression._least_squares import least_squares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.inference.regression._ridge import Ridge
from netreg.linalg._algorithm import Algorithm


def checked(values: ArrayLike, length: int, per: str) -> Floats:
    """A vector, or columns, of finite numbers."""
    array = np.asarray(values, float)
    if array.ndim not in (1, 2) or len(array) != length or not np.isfinite(array).all():
        raise InputError(
            f"Expected finite values for each of {length:,} {per}; got shape {array.shape}, "
            f"with {np.count_nonzero(~np.isfinite(array)):,} not finite."
        )
    return array


def _penalty(term: Term, given: ArrayLike) -> Floats:
    values = np.asarray(
        given.reindex(term.levels) if isinstance(given, pd.Series) else given, float
    )
    if values.shape not in ((), (term.size,)) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"The penalty of {term.name!r} must be finite and not negative: one number, or one for "
            f"each of its {term.size:,} levels."
        )
    return np.broadcast_to(values, term.size)


@public
class EffectSolver:
    """Weighted least squares on a model's effects, whose incidence matrices side by side are D.

    It minimizes Σ w(v − Db)² + Σ λb², where λ is zero unless `penalized` has set it.

    Examples
    --------
    >>> import netreg as nr
    >>> model = nr.Model([1.0, 3.0, 10.0], effects={"firm": ["a", "a", "b"]})
    >>> model.solver.effects(model.endog)["firm"].round(6).tolist()
    [2.0, 10.0]
    >>> model.solver.penalized({"firm": 2.0}).residualize(model.endog).round(2).tolist()
    [0.0, 2.0, 6.67]
    """

    def __init__(self, data: CodedRows, penalties: Mapping[str, Floats] | None = None) -> None:
        self._data, self._penalties = data, penalties or {}

    @cached_property
    def _ridge(self) -> Ridge | None:
        is_plain = not any(values.any() for values in self._penalties.values())
        return None if is_plain else Ridge(self._data, self._penalties)

    def penalized(self, penalties: Mapping[str, ArrayLike]) -> "EffectSolver":
        """The same solver with a ridge penalty, which shrinks effects toward zero.

        Parameters
        ----------
        penalties : mapping of str to float, array_like or Series
            λ for each term that has one: one number, or one for each level. For a prior variance
            τ² and an error variance σ², it is σ²/τ². If every term has one, centre the values.

        Returns
        -------
        EffectSolver
            Keep it, because it holds a factorization of its own.
        """
        terms = {name: self._data.term(name) for name in penalties}
        return EffectSolver(self._data, {k: _penalty(terms[k], v) for k, v in penalties.items()})

    @property
    def rank(self) -> int:
        """The rank of D: exact for up to two terms, and otherwise at least the true rank."""
        return effects_rank(self._data)[0]

    def solve(self, rhs: ArrayLike) -> Floats:
        """Solve (D'WD + Λ) b = rhs.

        Parameters
        ----------
        rhs : array_like
            A vector, or columns, with a row for each level of each term, in the matrix's range.

        Returns
        -------
        ndarray
            One of the solutions, in the shape of `rhs`.
        """
        layout = self._data.layout
        solver = layout.absorber.solver if self._ridge is None else self._ridge.solver
        array = checked(rhs, solver.size, "levels")
        block = array.reshape(solver.size, -1)
        block = block if layout.basis is None else layout.basis.T @ block
        null = solver.null_vector
        noise = np.sqrt(np.where(solver.diagonal > 0, solver.diagonal, 1))
        if (np.abs(null @ block) > 1e-7 * (1 / noise) @ np.abs(block)).any():
            raise InputError("The system has no solution: rhs must be D'v for some vector v.")
        return layout.to_effects(solver.solve(block)).reshape(array.shape)

    def residualize(self, values: ArrayLike) -> Floats:
        """Take the fitted effects off some values.

        Parameters
        ----------
        values : array_like
            A vector, or columns, with a row for each row of the sample.

        Returns
        -------
        ndarray
            v − Db, in the shape of `values`.
        """
        out = np.array(checked(self._data.in_order(values), self._data.nobs, "rows"), order="F")
        absorber = self._data.layout.absorber if self._ridge is None else self._ridge
        absorber.absorb(list(out.T) if out.ndim == 2 else [out])
        return out

    def effects(self, values: ArrayLike) -> dict[str, pd.Series]:
        """The effects that best fit a vector.

        Parameters
        ----------
        values : array_like
            One value for each row of the sample.

        Returns
        -------
        dict of str to Series
            Normalized as those of `TWFE` are, wherever no penalty settles their level.
        """
        data = self._data
        vector = checked(data.in_order(values), data.nobs, "rows").reshape(data.nobs)
        if self._ridge is not None:
            normalization = self._ridge.normalization
            coefs = self._ridge.absorb([vector.copy()])[0]
            effects = normalization.apply(data.layout.to_effects(coefs))
        else:
            normalization, none = Normalization(data), np.empty((data.nobs, 0))
            fit = least_squares(data.border, vector, none, data.absorbs_intercept)
            effects = normalization.effects(fit)
        return {term.name: normalization.series(effects, term) for term in data.terms}

    def leverage(
        self, *, algorithm: AlgorithmName = "auto", draws: int = 200, seed: int = 0
    ) -> Floats:
        """The diagonal of the effects' hat matrix.

        Parameters
        ----------
        algorithm, draws, seed
            As in `TWFEResults.variance_components`.

        Returns
        -------
        ndarray
            One value for each row. Their sum is the degrees of freedom that the effects use.
        """
        solver = None if self._ridge is None else self._ridge.solver
        return leverages(
            self._data.layout.absorber, None, Algorithm(algorithm, draws, seed), solver
        )
