"""The base class of results."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import Absent, InputError
from netreg._progress import showing
from netreg._types import Floats
from netreg.design._sample import Sample
from netreg.inference._event_study import event_study
from netreg.inference._least_squares import mean, sum_of_squares
from netreg.models._model import Model
from netreg.models._reported import ParamNames, Reported
from netreg.report import _plots
from netreg.report._columns import Profile
from netreg.report._content import Block, Content, dropped_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.models._network import Network


def _as_params(params: Any, model: Model) -> pd.Series:
    if isinstance(params, pd.Series | Mapping):
        return pd.Series(params, dtype=float)
    values = np.atleast_1d(np.asarray([] if params is None else params, float))
    names = model.exog_names
    if len(values) != len(names):
        names = [f"param{j + 1}" for j in range(len(values))]
    return pd.Series(values, pd.Index(names, dtype=object))


class Results(Reported):
    """What `Model.fit` returns. A new model passes what it has, and gets the rest.

    Parameters
    ----------
    model : Model
    params : Series, mapping or array_like, optional
        Coefficients. An array takes the names of the covariates.
    cov_params : array_like, optional
        Their covariance matrix. Without it, no standard errors are shown.
    effects : mapping of str to Series or array_like, optional
        An array is labelled by the levels of the term of that name.
    fittedvalues : array_like, optional
        One value for each row of the sample. It gives `resid` and `rsquared`.
    df_resid : float, optional
    cov_type : str
        The name of the covariance estimator, for summaries.
    use_t : bool
        Whether tests use Student's t with `df_resid` degrees of freedom, or the normal.
    info : mapping of str to object, optional
        More facts for the head of the summary.
    notes : sequence of str
        Lines for its foot.
    """

    def __init__(
        self,
        model: Model,
        params: Any = None,
        cov_params: Any = None,
        *,
        effects: Mapping[str, Any] | None = None,
        fittedvalues: Any = None,
        df_resid: float | None = None,
        cov_type: str = "nonrobust",
        use_t: bool = False,
        info: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        named = _as_params(params, model)
        k = len(named)
        if isinstance(cov_params, pd.DataFrame) and set(cov_params.index) == set(named.index):
            cov_params = cov_params.loc[named.index, named.index]
        covariance = np.full((k, k), np.nan) if cov_params is None else np.array(cov_params, float)
        if covariance.size != k * k:
            raise InputError(f"cov_params must be {k} by {k}, like params; got {covariance.shape}.")
        if fittedvalues is not None and np.shape(fittedvalues) != (model.nobs,):
            raise InputError(f"fittedvalues must have one value for each of {model.nobs:,} rows.")
        self.model = model
        self.df_resid = np.nan if df_resid is None else df_resid
        super().__init__(named, covariance.reshape(k, k), cov_type, use_t, self.df_resid)
        self._has_errors = cov_params is not None
        self._given_effects, self._given_fit = dict(effects or {}), fittedvalues
        self._info, self._notes = dict(info or {}), list(notes)
        self._decompositions = []
        if isinstance(model.data, ParamNames):
            model.data = ParamNames(list(named.index))

    @property
    def nobs(self) -> int:
        return self.model.nobs

    @property
    def sample(self) -> Sample:
        """Which input rows were used, and why the others were not."""
        return self.model.sample

    @property
    def network(self) -> "Network":
        """The diagnostics of the graph, computed when first asked for."""
        return self.model.network

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The estimated effects of each term, indexed by the user's ids."""
        levels = self.model.design.levels
        return {
            name: values
            if isinstance(values, pd.Series)
            else pd.Series(values, levels.get(name), name=name)
            for name, values in self._given_effects.items()
        }

    @property
    def _has_fit(self) -> bool:
        """Whether a summary should show figures that need the fitted values."""
        return self._given_fit is not None

    def _residuals(self) -> Floats:
        if self._given_fit is None:
            raise Absent(f"{type(self.model).__name__} gives no fitted values.")
        return self.model.endog - np.asarray(self._given_fit, float)

    @property
    def resid(self) -> pd.Series:
        """Unweighted residuals, on the user's index."""
        return pd.Series(self._residuals(), self.model.index, name="resid", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values, on the user's index."""
        return pd.Series(self.model.endog - self._residuals(), self.model.index, name="fitted")

    @cached_property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return sum_of_squares(self._residuals(), self.model._data.weights)

    @property
    def scale(self) -> float:
        """The variance of the errors, `ssr` / `df_resid`."""
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def _has_constant(self) -> bool:
        data = self.model._data
        return data.absorbs_intercept or "Intercept" in data.exog_names

    @cached_property
    def rsquared(self) -> float:
        """Centred if the model spans a constant, as in statsmodels."""
        data = self.model._data
        centre = mean(data.endog, data.weights) if self._has_constant else 0.0
        total = sum_of_squares(data.endog - centre, data.weights)
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def rsquared_adj(self) -> float:
        if not self.df_resid > 0:
            return np.nan
        return 1 - (self.nobs - self._has_constant) / self.df_resid * (1 - self.rsquared)

    def _interval_methods(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """Intervals for effects, by name. The last is the soundest."""
        return {}

    def _no_method(self, method: str | None) -> InputError:
        methods = list(self._interval_methods())
        has = f"Its methods are {methods}" if methods else "It has none for effects"
        return InputError(f"{type(self.model).__name__} has no method {method!r} here. {has}.")

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        term: str | None = None,
        levels: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, in columns `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : str, optional
            With no `method`, `term` or `levels`, the rows are `params`. Otherwise they are the
            effects of `term`, and the default is the model's soundest method.
        term : str, optional
            The focal term by default.
        levels : list, optional
            The ids wanted. All of them by default.
        **options
            `algorithm`, `draws` and `seed`, as in `variance_components`.
        """
        if method is None and term is None and levels is None and not options:
            return super().conf_int(alpha)
        methods = self._interval_methods()
        method = method or next(reversed(methods), None)
        if method not in methods:
            raise self._no_method(method)
        with showing(options.pop("progress", None)):
            return methods[method](alpha, term, levels, **options)

    def _effect_bounds(
        self, alpha: float, method: str | None, term: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame | None, str]:
        method = method or next(reversed(self._interval_methods()), None)
        if method is None:
            return super()._effect_bounds(alpha, method, term, options)
        return self.conf_int(alpha, method=method, term=term, **options), method

    def event_study(self, window: int | None = None) -> pd.DataFrame:
        """The mean outcome around moves, as in Card, Heining and Kline (2013).

        Rows are the quartiles of the `origin` and the `destination`, by the mean outcome of the
        mover's coworkers. Columns are the periods since the move, and the number of `moves`. The
        outcome is not adjusted for covariates. The model needs `time`.

        Parameters
        ----------
        window : int, optional
            The consecutive periods that a mover must have at each firm: 2 if any mover has them.
        """
        return event_study(self.model.network._two_way(), window)

    def plot_event_study(self, window: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot `event_study` for the movers who leave the bottom and the top quartile."""
        means = self.event_study(window).drop(columns="moves")
        return _plots.event_study(ax, means, self.model.endog_names)

    def _focal_name(self) -> str | None:
        return self.model._data.focal.name

    def _network_content(self) -> Content | None:
        network = vars(self).get("network") or vars(self.model).get("network")
        return None if network is None else vars(network).get("_content")

    def _profile(self) -> Profile:
        model, shown = self.model, len(self.params) and self._has_errors
        return Profile(
            model._estimator,
            model.endog_names,
            model.formula,
            self.sample.nobs,
            model._levels,
            *((self.rsquared, self.rsquared_adj) if self._has_fit else (np.nan, np.nan)),
            covariance=self._info.get("Covariance", self.cov_type) if shown else "",
            facts={"Weighted": True} if model._is_weighted else {},
        )

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"Formula": self.model.formula, "Observations": self.nobs}
        if self.model._is_weighted:
            facts["Weighted"] = True
        if self.df_resid == self.df_resid:
            facts["Residual degrees of freedom"] = self.df_resid
        if self._has_fit:
            facts["R-squared"] = self.rsquared
            if self.df_resid > 0:
                facts["Adjusted R-squared"] = self.rsquared_adj
        if len(self.params) and self._has_errors:
            facts["Covariance"] = self.cov_type
        return facts | self._info

    def _effect_blocks(self, alpha: float) -> list[Block]:
        if not self.effects:
            return []
        rows = {name: (len(values), values.std(ddof=0)) for name, values in self.effects.items()}
        return [
            Block.of(
                pd.DataFrame.from_dict(rows, "index", columns=["levels", "std dev"]), "Effects"
            )
        ]

    def _all_notes(self) -> list[str]:
        return dropped_note(self.sample.dropped) + self._notes

    def _content(self, alpha: float) -> Content:
        blocks = [Block.of_facts(self._facts())]
        if len(self.params):
            table = self._coefficient_table(alpha)
            blocks.append(Block.of(table if self._has_errors else table[["coef"]]))
        blocks += self._effect_blocks(alpha)
        title = f"{self.model._estimator} results"
        return Content(title, blocks, self._all_notes(), main=min(1, len(blocks) - 1))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.formula}, {self.nobs:,} rows>"
