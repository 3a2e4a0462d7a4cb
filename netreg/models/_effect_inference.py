"""Intervals, contrasts and tests for the effects of a least-squares fit."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, warn
from netreg._progress import showing
from netreg._types import Floats, Ints
from netreg.design._terms import Term
from netreg.inference._decomposition import Refits
from netreg.inference._effect_variances import EffectModel
from netreg.linalg._projection import Algorithm
from netreg.models._hypothesis import HypothesisTest
from netreg.models._leave_out_tests import LeaveOutTests
from netreg.models._linear import LinearResults
from netreg.models._methods import FirstOrderMethod, Homoskedastic, Method
from netreg.models._shock_methods import MomentsMethod, ResidualTau, ShockModel

_INDEPENDENT = ("first_order", "homoskedastic", "leave_out")
_SHOCKS = {"residual_tau": ResidualTau, "moments": MomentsMethod}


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


class EffectInference(LinearResults):
    """Least-squares results whose effects have errors.

    Each method below takes `method`, one of those that `conf_int` lists; `term`, the focal term
    by default; and the options `algorithm`, `draws`, `seed` and `progress`.
    """

    _soundest = "leave_out"

    @cached_property
    def _refits(self) -> Refits:
        return Refits(self._data, self._fit)

    @property
    def _shock_algorithm(self) -> Algorithm | None:
        """The default for node-shock methods, or None if the model has no directed network."""
        raise NotImplementedError

    def _new_shock_model(self, algorithm: Algorithm) -> ShockModel:
        raise NotImplementedError

    @cached_property
    def _shock_models(self) -> dict[Algorithm, ShockModel]:
        return {}

    def _shock_model(self, algorithm: Algorithm | None = None) -> ShockModel:
        algorithm = algorithm or self._shock_algorithm
        if algorithm is None:
            raise InputError("Node shocks need two sets of intercepts, or an edge() term.")
        if algorithm not in self._shock_models:
            self._shock_models[algorithm] = self._new_shock_model(algorithm)
        return self._shock_models[algorithm]

    def _method_names(self) -> list[str]:
        names = [*_INDEPENDENT, *(_SHOCKS if self._shock_algorithm else ())]
        return sorted(names, key=lambda name: name == self._soundest)

    def _interval_methods(self) -> dict[str, Callable[..., pd.DataFrame]]:
        return {name: partial(self._bounds, name) for name in self._method_names()}

    def _method(self, name: str | None, options: dict[str, Any]) -> Method:
        name = name or self._soundest
        if name not in self._method_names():
            raise self._no_method(name)
        if name in _SHOCKS:
            algorithm = (self._shock_algorithm or Algorithm()).updated(options)
            return _SHOCKS[name](self._shock_model(algorithm), self._data.focal)
        model = EffectModel(self._normalization, self._fit)
        if name == "leave_out":
            restrictions = options.pop("restrictions", "auto")
            return LeaveOutTests(
                model, self.df_resid, Algorithm().updated(options), self._refits, restrictions
            )
        kind = Homoskedastic if name == "homoskedastic" else FirstOrderMethod
        return kind(model, self.df_resid, Algorithm().updated(options))

    @property
    def reliability(self) -> pd.DataFrame:
        """Where ``method="residual_tau"`` can be trusted, node by node.

        `implied_coverage` is what its 95% interval would cover if the errors were as the
        `moments` estimator finds them. A node is `trusted` if that is at least 0.90 and its
        imbalance exceeds 0.2 in size.
        """
        with showing():
            return self._shock_model().reliability.copy()

    def _bounds(
        self, method: str, alpha: float, term: str | None, levels: Any, **options: Any
    ) -> pd.DataFrame:
        table = self.effect_table(alpha, method=method, term=term, levels=levels, **options)
        bounds = table[["lower", "upper"]].copy()
        bounds.attrs["mc_error"] = float((table["mc_error"] / table["std err"]).fillna(0).mean())
        return bounds

    def _identified(self, term: Term, levels: Ints) -> Ints:
        return levels[~self._normalization.free[self._data.layout.columns[term.name]][levels]]

    def effect_table(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        term: str | None = None,
        levels: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each `effect` with its `std err`, its interval, and the `mc_error` of that standard
        error."""
        chosen = self._data.term(term)
        wanted = chosen.positions(levels)
        known = np.unique(self._identified(chosen, wanted))
        if len(known) < len(np.unique(wanted)):
            self._normalization.series(self._effects, chosen)  # which says why they are NaN
        with showing(options.pop("progress", None)):
            way = self._method(method, options)
            spread = way.spread(chosen, known, alpha)
        effect = way.estimates(chosen)[known]
        columns = {
            "effect": effect,
            "std err": spread.error,
            "lower": effect + spread.below,
            "upper": effect + spread.above,
            "mc_error": spread.mc_error,
        }
        return pd.DataFrame(columns, known).reindex(wanted).set_axis(chosen.levels[wanted])

    def _checked_weights(self, term: Term, weights: Any) -> tuple[sparse.csr_array, pd.Index]:
        matrix, names = _weight_matrix(term, weights)
        if len(self._identified(term, matrix.indices)) < matrix.nnz:
            raise InputError(
                f"Some of these effects of {term.name!r} are not identified. Leave them out."
            )
        component = self._normalization.components(term)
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

    def contrast(
        self,
        weights: Any,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        term: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Linear combinations of effects: `estimate`, `std err`, `lower`, `upper` and `pvalue`.

        Parameters
        ----------
        weights : mapping, list of mappings, DataFrame or array
            ``{"A": 1, "B": -1}`` is the effect of A less that of B. A DataFrame has one contrast a
            row and ids as its columns. An array has a column for every level, in order.
        """
        chosen = self._data.term(term)
        matrix, names = self._checked_weights(chosen, weights)
        with showing(options.pop("progress", None)):
            way = self._method(method, options)
            spread, pvalue = way.contrast(chosen, matrix, alpha)
        estimate = matrix @ way.estimates(chosen)
        columns = {"estimate": estimate, "std err": spread.error}
        columns |= {
            "lower": estimate + spread.below,
            "upper": estimate + spread.above,
            "pvalue": pvalue,
        }
        return pd.DataFrame(columns, names)

    def test_effects(
        self,
        weights: Any,
        value: Any = 0.0,
        *,
        method: str | None = None,
        term: str | None = None,
        **options: Any,
    ) -> HypothesisTest:
        """Test jointly that the contrasts `weights`, as in `contrast`, equal `value`.

        ``"homoskedastic"`` gives the exact F test. ``"residual_tau"`` compares the sum of the
        squared gaps with its simulated distribution. ``"leave_out"`` follows Remark 5 of
        Kline, Saggio and Sølvsten (2020) for up to 50 restrictions, and Remark 6 for more; the
        option ``restrictions="few"`` or ``"many"`` overrides that. The others give Wald's χ².
        """
        chosen = self._data.term(term)
        matrix, names = self._checked_weights(chosen, weights)
        if np.size(value) not in (1, len(names)):
            raise InputError(
                f"value must be one number, or one for each of {len(names):,} contrasts."
            )
        values = np.broadcast_to(np.asarray(value, float).ravel(), len(names))
        with showing(options.pop("progress", None)):
            null = f"the restrictions on {chosen.name} hold"
            return self._method(method, options).test(chosen, matrix, values, null)

    def test_equal_effects(
        self,
        levels: Any = None,
        *,
        method: str | None = None,
        term: str | None = None,
        **options: Any,
    ) -> HypothesisTest:
        """Test that these levels (by default, all) have one effect, within each component.

        ``"residual_tau"`` gives the test (3.4) of Sakamoto (2025).
        """
        chosen = self._data.term(term)
        wanted = np.unique(chosen.positions(levels))
        if len(self._identified(chosen, wanted)) < len(wanted):
            raise InputError(
                f"Some effects of {chosen.name!r} are not identified. Pass levels= without them."
            )
        component = self._normalization.components(chosen)
        if len(wanted) == len(np.unique(component[wanted])):
            raise InputError("The test needs at least two levels in one component.")
        with showing(options.pop("progress", None)):
            null = f"{len(wanted):,} effects of {chosen.name} are equal"
            return self._method(method, options).test_equal(chosen, wanted, component, null)

    def effect_mean(
        self,
        function: Callable[[Floats], Any],
        second_derivative: Callable[[Floats], Any] | None = None,
        *,
        method: str | None = None,
        term: str | None = None,
        **options: Any,
    ) -> pd.Series:
        """The mean over levels of a smooth function φ of the effects: `plugin`, `bias`,
        `corrected`.

        The bias is the mean of φ''(α̂ᵢ) var(α̂ᵢ)/2 (Jochmans and Weidner, 2019, section 3.3, who
        use ``method="first_order"``). φ takes arrays, and is differentiated numerically unless
        `second_derivative` is given.
        """
        chosen = self._data.term(term)
        levels = self._identified(chosen, np.arange(chosen.size))
        with showing(options.pop("progress", None)):
            way = self._method(method, options)
            variances = way.variances(chosen, levels)[0]
        known = np.isfinite(variances)
        if left_out := chosen.size - int(known.sum()):
            warn(
                f"The mean leaves out {left_out:,} levels of {chosen.name!r} that have no variance."
            )
        effects = way.estimates(chosen)[levels[known]]
        curvature = (second_derivative or partial(_second_derivative, function))(effects)
        plugin, bias = np.mean(function(effects)), np.mean(curvature * variances[known]) / 2
        return pd.Series({"plugin": plugin, "bias": bias, "corrected": plugin - bias})
