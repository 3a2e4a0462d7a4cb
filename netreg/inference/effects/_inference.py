"""Intervals, contrasts and tests for the effects of a least-squares fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, warn
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._methods import Method, warn_about
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.inference.regression._normalization import Normalization


def _weight_matrix(term: Term, weights: Any) -> tuple[sparse.csr_array, pd.Index]:
    """Rows of weights on the levels, from any of the forms that `contrast` lists."""
    if isinstance(weights, pd.Series | Mapping):
        weights = [weights]
    if isinstance(weights, list) and all(isinstance(row, pd.Series | Mapping) for row in weights):
        weights = pd.DataFrame([dict(row) for row in weights])
    if isinstance(weights, pd.DataFrame):
        picks = sparse.eye_array(term.size, format="csr")[term.positions(list(weights.columns))]
        matrix, names = sparse.csr_array(weights.fillna(0).to_numpy(float)) @ picks, weights.index
    else:
        matrix = sparse.csr_array(
            weights if sparse.issparse(weights) else np.atleast_2d(weights), dtype=float, copy=True
        )
        names = pd.RangeIndex(matrix.shape[0])
    matrix.eliminate_zeros()
    if (
        matrix.shape[1] != term.size
        or not np.isfinite(matrix.data).all()
        or not np.diff(matrix.indptr).all()
        or not len(names)
    ):
        raise InputError(
            "Each contrast needs finite weights, not all zero: as a mapping from ids, or one for "
            f"each of the {term.size:,} levels of {term.name!r}. Got shape {matrix.shape}."
        )
    return matrix, names


def _second_derivative(function: Callable[[Floats], Any], x: Floats) -> Floats:
    step = 1e-3 * (x.std() or 1.0)
    return np.asarray(function(x + step) - 2 * function(x) + function(x - step)) / step**2


@dataclass(frozen=True)
class EffectInference:
    """The normalized `effects` of one `term`, and the `method` that puts errors on them."""

    normalization: Normalization
    effects: Floats
    term: Term
    method: Method

    def _identified(self, levels: Ints) -> Ints:
        columns = self.normalization.data.layout.columns[self.term.name]
        return levels[~self.normalization.free[columns][levels]]

    def _alone(self) -> Bools:
        """The levels whose effect is zero by the normalization alone."""
        component = self.normalization.components(self.term)
        is_centred = any(shift.term is self.term for shift in self.normalization.shifts)
        return (np.bincount(component)[component] == 1) & is_centred

    def table(self, levels: Any, alpha: float) -> pd.DataFrame:
        term = self.term
        wanted = term.positions(levels)
        known = np.unique(self._identified(wanted))
        if len(known) < len(np.unique(wanted)):
            self.normalization.series(self.effects, term)  # which says why they are NaN
        effects, alone = self.method.estimates(term), self._alone()
        warn_about(
            term,
            known,
            alone[known],
            "no other level shares the component, so the effect compares with nothing and has no "
            "interval. sample='connected' keeps the largest component.",
        )
        known, lone = known[~alone[known]], known[alone[known]]
        spread, effect = self.method.spread(term, known, alpha), effects[known]
        columns = {
            "effect": effect,
            "std err": spread.error,
            "lower": effect + spread.below,
            "upper": effect + spread.above,
            "mc_error": spread.mc_error,
        }
        table = pd.DataFrame(columns, known).reindex(np.union1d(known, lone))
        table.loc[lone, "effect"] = effects[lone]
        table = table.reindex(wanted).assign(component=self.normalization.components(term)[wanted])
        return table.set_axis(term.levels[wanted])

    def _checked_weights(self, weights: Any) -> tuple[sparse.csr_array, pd.Index]:
        term = self.term
        matrix, names = _weight_matrix(term, weights)
        if len(self._identified(matrix.indices)) < matrix.nnz:
            raise InputError(
                f"Some of these effects of {term.name!r} are not identified. Leave them out."
            )
        component = self.normalization.components(term)
        members = sparse.csr_array((np.ones(term.size), (np.arange(term.size), component)))
        size = abs(matrix) @ members
        if (
            (np.diff(size.indptr) > 1)
            & (abs(matrix @ members).sum(axis=1) > 1e-9 * size.sum(axis=1))
        ).any():
            raise InputError(
                f"A contrast compares levels of {term.name!r} in different components, which the "
                "data cannot do. get_effects() gives each level's component."
            )
        return matrix, names

    def contrast(self, weights: Any, alpha: float) -> pd.DataFrame:
        matrix, names = self._checked_weights(weights)
        spread, pvalue = self.method.contrast(self.term, matrix, alpha)
        estimate = matrix @ self.method.estimates(self.term)
        columns = {"estimate": estimate, "std err": spread.error}
        columns |= {
            "lower": estimate + spread.below,
            "upper": estimate + spread.above,
            "pvalue": pvalue,
        }
        return pd.DataFrame(columns, names)

    def test(self, weights: Any, value: Any) -> HypothesisTest:
        matrix, names = self._checked_weights(weights)
        if np.size(value) not in (1, len(names)):
            raise InputError(
                f"value must be one number, or one for each of {len(names):,} contrasts."
            )
        values = np.broadcast_to(np.asarray(value, float).ravel(), len(names))
        null = f"the restrictions on {self.term.name} hold"
        return self.method.test(self.term, matrix, values, null)

    def test_equal(self, levels: Any) -> HypothesisTest:
        term = self.term
        wanted = np.unique(term.positions(levels))
        if len(self._identified(wanted)) < len(wanted):
            raise InputError(
                f"Some effects of {term.name!r} are not identified. Pass levels= without them."
            )
        component = self.normalization.components(term)
        if len(wanted) == len(np.unique(component[wanted])):
            raise InputError("The test needs at least two levels in one component.")
        null = f"{len(wanted):,} effects of {term.name} are equal"
        return self.method.test_equal(term, wanted, component, null)

    def mean(
        self, function: Callable[[Floats], Any], second_derivative: Callable[[Floats], Any] | None
    ) -> pd.Series:
        """Jochmans and Weidner (2019), section 3.3."""
        term = self.term
        levels = self._identified(np.flatnonzero(~self._alone()))
        variances = self.method.variances(term, levels)[0]
        known = np.isfinite(variances)
        if left_out := term.size - int(known.sum()):
            warn(f"The mean leaves out {left_out:,} levels of {term.name!r} that have no variance.")
        effects = self.method.estimates(term)[levels[known]]
        curvature = (second_derivative or partial(_second_derivative, function))(effects)
        plugin, bias = np.mean(function(effects)), np.mean(curvature * variances[known]) / 2
        return pd.Series({"plugin": plugin, "bias": bias, "corrected": plugin - bias})
