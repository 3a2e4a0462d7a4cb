"""The base class of results."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import (
    Absent,
    Doubt,
    InputError,
    NetregError,
    check_choice,
    collecting,
    warn,
    with_doubts,
)
from netreg._lookups import ByTerm, UnknownKey
from netreg._options import EffectMethod, EffectOptions, Ids, Normalize, TableLike
from netreg._quantities import Quantity
from netreg._types import Floats, Ints
from netreg.base._arguments import kept_options
from netreg.base._behind import backing_of
from netreg.base._model import Model, network_if_built, reporting, rows_of
from netreg.base._target import behind_target, read_target, target_facts
from netreg.descriptive._event_study import as_analysis, event_study
from netreg.descriptive._network import Network, content_if_computed
from netreg.design.arguments._new_rows import code_new_rows
from netreg.design.formula._traits import EventSeries
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.design.rows._support import covariate_sets
from netreg.design.rows._terms import positions_of
from netreg.inference.regression._cov_types import Covariance
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds
from netreg.inference.regression._least_squares import mean, sum_of_squares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._prediction import AdditiveFit
from netreg.report import _plots
from netreg.report._canvas import worded
from netreg.report._columns import Profile, dummies_among
from netreg.report._content import Block, Content, each_its_own
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.report._disclosure import Disclosure
from netreg.results._backing import FindSets, summed
from netreg.results._figures import Call
from netreg.results._kept import Kept
from netreg.results._reported import Reported
from netreg.results._variance_components import VarianceComponents, figures_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_EVERY_FILE = ("cov_type", "use_t", "df_resid", "df_resid_inference")
PREDICTING = "Predicting new rows", "Merge them with the effects instead."


def _as_params(params: Any, model: Model) -> pd.Series:
    if isinstance(params, pd.Series | Mapping):
        return pd.Series(params, dtype=float, copy=True)
    values = np.atleast_1d(np.array([] if params is None else params, float))
    names = model.exog_names
    if len(values) != len(names):
        names = [f"param{j + 1}" for j in range(len(values))]
    return pd.Series(values, pd.Index(names, dtype=object))


def _as_matrix(covariance: Any, names: pd.Index) -> Floats:
    if isinstance(covariance, pd.DataFrame) and set(covariance.index) == set(names):
        covariance = covariance.loc[names, names]
    matrix, k = np.array(covariance, float), len(names)
    if matrix.size != k * k:
        raise InputError(f"cov_params must be {k} by {k}, like params; got {matrix.shape}.")
    return matrix.reshape(k, k)


@public
class Results(Reported):
    """What `Model.fit` returns. A new model passes what it has, and gets the rest.

    Parameters
    ----------
    model : Model
        The one that was fitted.
    params : Series, mapping or array_like, optional
        Coefficients. An array takes the names of the covariates.
    cov_params : array_like or Covariance, optional
        Their covariance matrix. Without it, no standard errors are shown. One from
        `Model.covariance` brings its own `cov_type`, `use_t` and `df_resid`.
    effects : mapping of str to Series or array_like, optional
        An array is labelled by the levels of the term of that name.
    effect_errors : mapping of str to Series, array_like or callable, optional
        Standard errors of any of those, or functions that give them when first asked for. They
        give normal intervals in `conf_int` and `plot_effects`.
    fittedvalues : array_like, optional
        One value for each row of the sample. It gives `resid` and `rsquared`; and `predict`, if it
        is the sum of the effects and of the covariates times `params`.
    df_resid : float, optional
    cov_type : str
        The name of the covariance estimator, for summaries.
    use_t : bool
        Whether tests use Student's t with `df_resid` degrees of freedom, or the normal.
    info : mapping of str to object, optional
        More facts for the head of the summary.
    notes : sequence of str
        Lines for its foot.

    Examples
    --------
    >>> import netreg as nr
    >>> model = nr.Model([1.0, 3.0, 7.0], effects={"firm": ["a", "a", "b"]})
    >>> res = nr.Results(model, effects={"firm": [2.0, 7.0]}, fittedvalues=[2.0, 2.0, 7.0])
    >>> res.resid.tolist(), res.get_effects()["nobs"].tolist()
    ([-1.0, 1.0, 0.0], [2, 1])
    """

    def __init__(
        self,
        model: Model,
        params: pd.Series | Mapping[str, float] | ArrayLike | None = None,
        cov_params: Covariance | ArrayLike | None = None,
        *,
        effects: Mapping[str, ArrayLike] | None = None,
        effect_errors: Mapping[str, ArrayLike | Callable[[], ArrayLike]] | None = None,
        fittedvalues: ArrayLike | None = None,
        df_resid: float | None = None,
        cov_type: str = "nonrobust",
        use_t: bool = False,
        info: Mapping[str, object] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        named = _as_params(params, model)
        if fittedvalues is not None and np.shape(fittedvalues) != (model.nobs,):
            raise InputError(f"fittedvalues must have one value for each of {model.nobs:,} rows.")
        self._info: dict[str, Any] = dict(info or {})
        self._notes = list(notes)
        df_inference = df = np.nan if df_resid is None else df_resid
        if isinstance(cov_params, Covariance):
            found, cov_params = cov_params, cov_params.matrix
            cov_type, use_t, df_inference = found.cov_type, found.use_t, found.df_inference
            df = found.df_resid if df_resid is None else df_resid
            self._notes[:0] = found.notes
            if len(named):
                self._info.setdefault("Covariance", found.description)
        matrix = None if cov_params is None else _as_matrix(cov_params, named.index)
        super().__init__(named, matrix, cov_type, use_t, df, df_inference)
        self.model, self._rows = reporting(model, list(named.index)), rows_of(model)
        self._given_effects = {name: deepcopy(values) for name, values in (effects or {}).items()}
        self._given_errors = {
            name: v if callable(v) else deepcopy(v) for name, v in (effect_errors or {}).items()
        }
        if self._rows.is_held:
            fittedvalues = self._rows.data.in_order(fittedvalues)
        self._given_fit = None if fittedvalues is None else np.array(fittedvalues, float)
        outcome = self._rows.data.endog
        if model.needs_outcome and len(outcome) > 1 and np.ptp(outcome) <= 1e-13 * abs(outcome[0]):
            warn(
                f"The outcome {model.endog_names!r} is constant: it is {outcome[0]:g} in every row "
                "that is fitted, so there is nothing to explain. Check that column and the sample."
            )
        self._notes = with_doubts(self._notes)

    @property
    def nobs(self) -> int:
        return self.model.nobs

    @property
    def sample(self) -> Sample:
        """Which input rows were used, and why the others were not."""
        return self.model.sample

    @property
    def network(self) -> Network:
        """The diagnostics of the graph, computed when first asked for."""
        return self.model.network

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The estimated effects of each term, indexed by the user's ids."""
        levels = self.model.design.levels
        return {
            name: values.copy()
            if isinstance(values, pd.Series)
            else pd.Series(values, levels.get(name), name=name, copy=True)
            for name, values in self._given_effects.items()
        }

    def _effect_errors(self, term: str) -> pd.Series:
        if callable(errors := self._given_errors[term]):
            errors = self._given_errors[term] = errors()
        return pd.Series(errors, self.effects[term].index, float, term, copy=True)

    @property
    def effect_errors(self) -> Mapping[str, pd.Series]:
        """The standard errors that a model of your own, or `Sorkin`, gave its effects."""
        return ByTerm(self._given_errors, self._effect_errors)

    @property
    def _has_fit(self) -> bool:
        """Whether a summary should show figures that need the fitted values."""
        return self._given_fit is not None

    def _residuals(self) -> Floats:
        if self._given_fit is None:
            raise Absent(f"{type(self.model).__name__} gives no fitted values.")
        return self.model.endog - self._given_fit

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
        return sum_of_squares(self._residuals(), self._rows.data.weights)

    @property
    def scale(self) -> float:
        """The variance of the errors, `ssr` / `df_resid`."""
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def _has_constant(self) -> bool:
        data = self._rows.data
        return data.absorbs_intercept or "Intercept" in data.exog_names

    @cached_property
    def rsquared(self) -> float:
        """Centred if the model spans a constant, as in statsmodels."""
        data = self._rows.data
        centre = mean(data.endog, data.weights) if self._has_constant else 0.0
        total = sum_of_squares(data.endog - centre, data.weights)
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def rsquared_adj(self) -> float:
        if not self.df_resid > 0:
            return np.nan
        return 1 - (self.nobs - self._has_constant) / self.df_resid * (1 - self.rsquared)

    @cached_property
    def _normalization(self) -> Normalization:
        return Normalization(self._rows.data)

    def _additive_fit(self, what: str) -> AdditiveFit:
        """The fit as a sum of effects and covariates, or an error that `what` needs one."""
        data = self._rows.held(what)
        fitted = self._given_fit
        if fitted is not None and (
            found := AdditiveFit.matching(data, self.params, self.effects, fitted)
        ):
            return found
        raise InputError(
            f"{what} needs fittedvalues that are the sum of the effects of every term and of the "
            f"covariates times params, and {type(self.model).__name__} gives none such."
        )

    def predict(self, newdata: TableLike | None = None) -> pd.Series:
        """Predict the outcome.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the columns of the formula. By default, the sample itself.

        Returns
        -------
        Series
            NaN, with a warning, for an id that was not in the sample, and for ids whose sum the
            data do not identify, such as a worker and a firm in different components.

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [1, 2, 5], "worker": [0, 0, 1], "firm": ["a", "b", "a"]}
        >>> model = nr.twfe("y ~ fe(worker) + fe(firm)", {k: 2 * v for k, v in df.items()})
        >>> model.fit().predict({"worker": [1], "firm": ["b"]}).round(6).tolist()
        [6.0]
        """
        return self.fittedvalues if newdata is None else self._predict(newdata)

    def _predict(self, newdata: TableLike) -> pd.Series:
        data = self._rows.held(*PREDICTING)
        return self._additive_fit("predict").predict(code_new_rows(data, newdata))

    def get_effects(
        self,
        term: str | None = None,
        normalize: Normalize = "weighted",
        reference: Ids | None = None,
    ) -> pd.DataFrame:
        """One term's effects, under a normalization of your choice.

        Parameters
        ----------
        term : str, optional
            The focal term by default.
        normalize : {"weighted", "mean"}
            As in `effects`, where the means that are set to zero count each row; or counting each
            level once.
        reference : id or list of ids, optional
            Those whose mean effect is set to zero instead. Levels in other components cannot be
            compared with them, and are NaN.

        Returns
        -------
        DataFrame
            The `effect`, the `component` and the number of rows (`nobs`) of each level.

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [1, 2, 5, 6], "worker": [0, 0, 1, 1], "firm": ["a", "b", "a", "b"]}
        >>> res = nr.twfe("y ~ fe(worker) + fe(firm)", df).fit()
        >>> res.get_effects("firm", reference="a")["effect"].round(6).tolist()
        [0.0, 1.0]
        """
        check_choice("normalize", normalize, Normalize)
        chosen, normalization = self._rows.data.term(term), self._normalization
        nobs = self._rows.counts(chosen)
        if normalize == "weighted" and reference is None:
            if chosen.name not in self.effects:
                raise UnknownKey(chosen.name, self.effects)
            effect = self.effects[chosen.name].reindex(chosen.levels)
        else:
            effect = self._additive_fit("Another normalization").renormalized(
                normalization, chosen, normalize
            )
        return normalization.frame(effect, chosen, reference, nobs, normalize)

    def add_decomposition(
        self, components: VarianceComponents, **options: object
    ) -> VarianceComponents:
        """Keep a decomposition with these results, for `summary_col` and `save`.

        Parameters
        ----------
        components : VarianceComponents
        **options
            Those that it was computed with, by which a loaded file finds it. It replaces any
            earlier one with the same. Tables name any `target_weights` among them, and a rule of
            disclosure counts the rows by those.

        Returns
        -------
        VarianceComponents
            The same figures, for your own `variance_components` to return.
        """
        figures, target, given = figures_of(components), None, options.get("target_weights")
        # A user's model may give `target_weights` another meaning, so unreadable values pass. The
        # warnings were raised when the model read the weights, and are only kept for the table.
        with suppress(InputError), collecting() as messages:
            target = read_target(self._rows, given)
        if target is not None:
            options |= kept_options(self._rows, {"target_weights": given})
            figures = replace(
                figures, facts={**figures.facts, **target_facts(given, target, self.sample)}
            )
        of_fit = [note for note in self._notes if isinstance(note, Doubt) and not note.rows]
        figures = replace(
            figures, notes=with_doubts(figures.notes, [*of_fit, *map(Doubt, messages)])
        )
        is_ours = self._rows.behind.is_held and not isinstance(figures.sample, SampleCounts)
        if (
            figures.backing is None
            and is_ours
            and figures.sample.mask.shape == self.sample.mask.shape
        ):
            figures = replace(
                figures, backing=self._backing(figures.sample, *behind_target(target))
            )
        return VarianceComponents(self._log.add(figures, Call(options)))

    def _levels(self) -> dict[str, int]:
        return self._rows.levels

    def _backing(self, sample: Sample, *more: FindSets, movers: int | None = None) -> Backing:
        """That of figures from a sample of our rows, and from any `more` sets within it."""

        def sums() -> dict[str, dict[str, float]]:
            data, workers = self._rows.data, next(iter(self._levels().values()))
            return {ALL_FIGURES: summed(workers, data.focal.totals(data.weights), movers)}

        return backing_of(self._rows, sample, *more, movers={ALL_FIGURES: movers}, sums=sums)

    def _coefficient_sets(self) -> list[FindSets]:
        """What finds the rows behind each coefficient. One that has none is masked by any rule."""
        return [covariate_sets]

    # For `save`: the attributes that hold no id, those that are by level of the focal term, and the
    # calls that need no rows, with their arguments.
    _saved_attributes: tuple[str, ...] = ()
    _saved_by_level: tuple[str, ...] = ()
    _saved_calls: tuple[tuple[str, dict[str, Any]], ...] = ()

    def _calls_by_level(self, term: str) -> list[tuple[str, dict[str, Any]]]:
        return [("_effect_errors", {"term": term})] if term in self._given_errors else []

    def _further_members(self, terms: Sequence[str]) -> tuple[dict[str, Kept], list[Kept]]:
        """Besides those that the class lists, they are the numbers that are set on the object; and
        any text or labelled numbers too, if no id is to be left out."""
        focal, members, calls = self._rows.data.focal.name, {}, []
        wanted: dict[str, frozenset[str]] = dict.fromkeys(
            ("ssr", "scale", "rsquared", "rsquared_adj"), frozenset()
        )
        for name in (n for n in dir(self) if n[0] != "_" and not hasattr(type(self), n)):
            value = getattr(self, name)
            is_by_row = isinstance(value, pd.Series | pd.DataFrame) and len(value) == self.nobs
            if isinstance(value, numbers.Real | np.bool_):
                wanted[name] = frozenset()
            elif isinstance(value, str | pd.Series | pd.DataFrame) and not is_by_row:
                wanted[name] = frozenset(self.effects)
        wanted |= dict.fromkeys(self._saved_attributes, frozenset())
        wanted |= dict.fromkeys(self._saved_by_level, frozenset([focal]))
        made = [(name, given, ()) for name, given in self._saved_calls]
        made += [(*own, (term,)) for term in terms for own in self._calls_by_level(term)]  # type: ignore[misc]
        with collecting():  # They warn when the user reads them.
            for name, ids in wanted.items():
                if ids <= set(terms) and not hasattr(Reported, name) and name not in _OF_EVERY_FILE:
                    with suppress(NetregError):  # if these results or these data have none
                        members[name] = Kept(getattr(self, name), ids=ids)
            for name, given, of_terms in made:
                with suppress(NetregError):
                    method = getattr(self, name)
                    calls.append(Kept.of(method(**given), method, given, *of_terms))
        return members, calls

    def _default_method(self, term: str | None) -> EffectMethod | None:
        """The soundest for intervals of effects, if there is any."""
        return None

    def _effect_intervals(
        self,
        alpha: float,
        method: EffectMethod | None,
        term: str | None,
        levels: Ids | None,
        options: EffectOptions,
    ) -> pd.DataFrame:
        name = self._focal_name() if term is None else term
        if name in self._given_errors and method is None and not options:
            found = symmetric_bounds(
                self.effects[name], self.effect_errors[name], critical_value(alpha)
            )
            return found.iloc[positions_of(found.index, name, levels)]
        raise InputError(
            f"{type(self.model).__name__} has no method {method!r} here. It has none for effects."
        )

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        levels: Ids | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients, or for effects.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : str, optional
            With no `method`, `term` or `levels`, the rows are `params`. Otherwise they are the
            effects of `term`, and the default is the model's soundest method: ``"leave_out"`` for
            `TWFE`, or ``"cluster"`` if the fit is clustered. The others are ``"homoskedastic"``,
            ``"first_order"``, ``"shock_robust"``, ``"moments"`` and ``"residual_tau"``.
        term : str, optional
            The focal term by default.
        levels : list, optional
            The ids wanted. All of them by default.
        **options
            `algorithm`, `draws` and `seed`, and for ``"leave_out"`` also `leave_out` and
            `controls`, as in `variance_components`. ``"cluster"`` takes `groups`.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(1000, 10)
        >>> res = nr.twfe("wage ~ age + fe(worker) + fe(firm)", df).fit()
        >>> list(res.conf_int().index), list(res.conf_int(levels=[1, 2]).index)
        (['age'], [1, 2])
        """
        if method is None and term is None and levels is None and not options:
            return super().conf_int(alpha)
        return self._effect_intervals(alpha, method, term, levels, options)

    def _effect_bounds(
        self, alpha: float, method: EffectMethod | None, term: str, options: EffectOptions
    ) -> tuple[pd.DataFrame | None, str]:
        method = method or self._default_method(term)
        if method is None and term in self._given_errors:
            return self._effect_intervals(alpha, None, term, None, options), "normal"
        if method is None:
            return super()._effect_bounds(alpha, method, term, options)
        ids = self.effects[term].index
        shown = ids[np.broadcast_to(self._comparable(term), len(ids))]
        bounds = self.conf_int(alpha, method=method, term=term, levels=shown, **options)
        return bounds.reindex(ids), method

    def event_study(self, window: int | None = None) -> pd.DataFrame:
        """The mean outcome around moves, as in Card, Heining and Kline (2013).

        The outcome is not adjusted for covariates. The model needs `time`.

        Parameters
        ----------
        window : int, optional
            The consecutive periods that a mover must have at each firm: 2 if any mover has them.

        Returns
        -------
        DataFrame
            Rows are the quartiles of the `origin` and the `destination`, by the mean outcome of the
            mover's coworkers. Columns are the periods since the move, and the number of `moves`.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel()
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.event_study().columns)
        [-2, -1, 0, 1, 'moves']
        """
        return event_study(self._rows.panel("The event study"), window)

    def plot_event_study(
        self,
        window: int | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot `event_study` for the movers who leave the bottom and the top quartile.

        Parameters
        ----------
        window : int, optional
            As in `event_study`.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        if disclosure:
            found = as_analysis(self._rows.panel("The event study"), window)
            return found.plot(labels=labels, disclosure=disclosure, ax=ax)
        means = self.event_study(window).drop(columns="moves")
        return worded(_plots.event_study(ax, means, self.model.endog_names), labels)

    def _components(self, term: str) -> Ints | None:
        data = self._rows.data
        if term not in self._rows.levels or not self._rows.lists(data.term(term)):
            return None
        component = pd.Series(
            self._normalization.components(data.term(term)), data.term(term).levels
        )
        if not component.any():
            return None
        with collecting():
            return component.reindex(self.effects[term].index, fill_value=0).to_numpy()

    def _focal_name(self) -> str | None:
        return self._rows.data.focal.name

    def _built_network(self) -> Network | None:
        """`network`, if it has been asked for."""
        return network_if_built(self.model)

    def _network_content(self) -> Content | None:
        network = self._built_network()
        return None if network is None else content_if_computed(network)

    def _profile(self) -> Profile:
        model, shown = self.model, len(self.params) and self._has_errors
        return Profile(
            type(model).__name__,
            model.endog_names,
            model.formula,
            self.sample.nobs,
            self._levels() | {name: len(v[0]) for name, v in self._rows.dummies.items()},
            *((self.rsquared, self.rsquared_adj) if self._has_fit else (np.nan, np.nan)),
            covariance=self._info.get("Covariance", self.cov_type) if shown else "",
            facts={"Weighted": True} if self._rows.is_weighted else {},
            lacks=[term.name for term in self._rows.data.sides if term.name not in self.effects],
            dummies=dummies_among(model.exog_names),
        )

    def _events(self) -> Sequence[EventSeries]:
        traits = self._rows.data.source.traits
        return () if traits is None else traits.events

    def _papers(self) -> list[str]:
        return [kind.__name__ for kind in type(self.model).__mro__]

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"Formula": self.model.formula, "Observations": self.nobs}
        if self._rows.is_weighted:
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
        frame = pd.DataFrame.from_dict(rows, "index", columns=["levels", "std dev"])
        return [Block(frame, "Effects", rests_on=self._few_levels())]

    def _few_levels(self) -> dict[str, list[str]]:
        """The sets behind the spread of the effects of each term that may have few levels."""
        data = self._rows.data
        few = [term.name for term in data.terms if term not in data.main_terms or term.size == 2]
        return {name: [Quantity.effects(name).label] for name in few}

    def _all_notes(self) -> list[str]:
        return list(self._notes)

    def _content(self, alpha: float) -> Content:
        # Nothing says what the facts of a user's own model rest on.
        is_ours = type(self.model).__module__.startswith("netreg.")
        unknown = {} if is_ours else each_its_own(key for key in self._info if key != "Covariance")
        blocks = [Block.of_facts(self._facts(), rests_on=unknown)]
        if len(names := self.params.index):
            table, own = self._coefficient_table(alpha), each_its_own(names)
            # With the means of the covariates, the intercept would give back any one coefficient.
            every = {"Intercept": [name for sets in own.values() for name in sets]}
            blocks.append(
                Block(
                    table if self._has_errors else table[["coef"]], rests_on=own, gives_back=every
                )
            )
        blocks += self._effect_blocks(alpha)
        title = f"{type(self.model).__name__} results"
        main = min(1, len(blocks) - 1)
        backing = self._backing(self.sample, *self._coefficient_sets())
        return Content(title, blocks, self._all_notes(), main, backing, dropped=self.sample.dropped)

    def __repr__(self) -> str:
        formula = self._info.get("Formula", self.model.formula)
        return f"<{type(self).__name__}: {formula}, {self.nobs:,} rows>"
