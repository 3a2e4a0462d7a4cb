"""What fitted and loaded results share: coefficients and their tests, tables, and saving."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import Absent, Doubt, InputError, check_choice, unsupported, warn
from netreg._lookups import UnknownKey, fresh
from netreg._options import EffectMethod, EffectOptions, Hypothesis
from netreg._pointers import MEMBERS
from netreg._types import Floats, Ints
from netreg.design.formula._traits import EventSeries
from netreg.design.rows._sample import Sample
from netreg.inference.regression._coefficient_tests import Restriction
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds, two_sided
from netreg.report import _analysis_plots, _archive, _plots
from netreg.report._canvas import worded
from netreg.report._columns import Profile
from netreg.report._content import Content
from netreg.report._disclosure import Disclosure, refuse_under_rule, rule_from
from netreg.report._late import summarize
from netreg.report._papers import papers_for
from netreg.report._screen import Screen
from netreg.report._style import Style
from netreg.report._words import Words
from netreg.results._events import event_table
from netreg.results._figures import DecompositionLog, Figures
from netreg.results._fit_file import FitParts, released_state, whole_state
from netreg.results._kept import Kept, KeptResults
from netreg.results._released import released_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from netreg.report._summary import Summary


@dataclass(frozen=True)
class ParamNames:
    """statsmodels' `summary_col` finds the names of `params` at ``model.data.param_names``."""

    param_names: list[Any] = field(default_factory=list)


@public
class Reported:
    """Named coefficients with their covariance, if they have one, and a summary.

    Subclasses write the members that raise `NotImplementedError`.
    """

    def __init__(
        self,
        params: pd.Series,
        covariance: Floats | None,
        cov_type: str,
        use_t: bool,
        df_resid: float,
        df_inference: float,
        decompositions: Sequence[Figures] = (),
    ) -> None:
        self._params, self._has_errors = params, covariance is not None
        self._covariance = np.full((len(params),) * 2, np.nan) if covariance is None else covariance
        self.cov_type, self.use_t = cov_type, use_t
        self.df_resid, self.df_resid_inference = df_resid, df_inference
        self._log = DecompositionLog(decompositions)
        self._analyses = KeptResults()

    @property
    def sample(self) -> Sample:
        raise NotImplementedError

    @property
    def nobs(self) -> int:
        raise NotImplementedError

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        raise NotImplementedError

    def _profile(self) -> Profile:
        raise NotImplementedError

    def _content(self, alpha: float) -> Content:
        raise NotImplementedError

    def _focal_name(self) -> str | None:
        raise NotImplementedError

    def _network_content(self) -> Content | None:
        """The summary of the network, if it has been computed."""
        raise NotImplementedError

    def _effect_bounds(
        self, alpha: float, method: EffectMethod | None, term: str, options: EffectOptions
    ) -> tuple[pd.DataFrame | None, str]:
        """Intervals for a plot, and the name of their method."""
        if method is not None or options:
            raise InputError("These results have no intervals for effects.")
        return None, ""

    def _components(self, term: str) -> Ints | None:
        """That of each of a term's effects, or None if there is only one."""
        raise NotImplementedError

    def _effects_at_mean(self) -> Mapping[str, pd.Series]:
        """What plots show, for models whose `effects` depend on the level of the outcome."""
        return getattr(self, "effects_at_mean", {})

    def _comparable(self, term: str) -> Any:
        """Which of a term's effects can be ranked against each other."""
        component = self._components(term)
        return True if component is None else component == np.bincount(component).argmax()

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    @fresh
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._params.copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._covariance.copy(), self.params.index, self.params.index)

    @fresh
    def bse(self) -> pd.Series:
        """Standard errors."""
        variances = self._covariance.diagonal()
        return pd.Series(np.sqrt(np.where(variances >= 0, variances, np.nan)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided: from Student's t if `use_t`, and otherwise from the normal."""
        return two_sided(self.tvalues, self._df)

    def _param_bounds(self, alpha: float) -> pd.DataFrame:
        bounds = symmetric_bounds(self.params, self.bse, critical_value(alpha, self._df))
        # statsmodels' summary_col adds text to its columns, which fails on an empty one of floats.
        return bounds if len(bounds) else bounds.astype(object)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.
        """
        return self._param_bounds(alpha)

    def _restriction(self, hypothesis: Hypothesis) -> Restriction:
        return Restriction.of(hypothesis, self.params, self._covariance, self.df_resid_inference)

    def t_test(self, r_matrix: Hypothesis, use_t: bool | None = None) -> "ContrastResults":
        """Test linear restrictions one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"x1 = x2, x3 = 1"``, a matrix R for Rβ = 0, or a pair (R, q).
        use_t : bool, optional
            Student's t or the normal. That of the fit by default.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import netreg as nr
        >>> model = nr.Model([1.0, 2.0], effects={"firm": [0, 1]})
        >>> res = nr.Results(model, {"a": 5.0, "b": 1.0}, [[3, 0], [0, 1]])
        >>> res.t_test("a = b").statistic.item()
        2.0
        """
        return self._restriction(r_matrix).one_by_one(self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Hypothesis, use_f: bool | None = None, scalar: bool = True
    ) -> "ContrastResults":
        """Test linear restrictions jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            The F distribution or χ². By default, F if the fit has `use_t`.
        scalar : bool
            Give the statistic as a number, and not as a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._restriction(r_matrix).jointly(self.use_t if use_f is None else use_f, scalar)

    def f_test(self, r_matrix: Hypothesis) -> "ContrastResults":
        """Test linear restrictions jointly, against the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        bounds, letter = self._param_bounds(alpha), "t" if self.use_t else "z"
        return pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues,
                f"P>|{letter}|": self.pvalues,
                f"[{alpha / 2:g}": bounds["lower"],
                f"{1 - alpha / 2:g}]": bounds["upper"],
            }
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The fit as tables.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        labels : mapping, optional
            Text for any row, column or name. That for a term reaches every row and note that names
            it.
        digits : int, optional
            Decimals. By default four, and more where a figure needs them.
        rows : list of str, optional
            The rows to show, by their keys or their labels, in this order. A part of the table
            from which none is named stays whole. LaTeX, Word and Markdown leave out technical
            rows, such as ``"Algorithm"``, unless they are named here or this is ``"all"``.
        notes : bool or list of str
            False leaves out the notes, and a list replaces them. Warnings about a figure stay.
        disclosure : bool or Disclosure
            Round, mask what rests on few workers or firms, and list the counts behind each figure.

        Returns
        -------
        Summary
            With `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv` and `as_frame`.

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ age | worker + firm", nr.datasets.simulate_panel(200, 10)).fit()
        >>> list(res.summary().as_frame().columns[:4])
        ['coef', 'std err', 't', 'P>|t|']
        """
        return summarize(self._content(alpha), Style(labels, digits, rows, notes), disclosure)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _papers(self) -> list[str]:
        return [self._profile().estimator]

    def cite(self) -> list[str]:
        """The papers to cite for these results.

        Returns
        -------
        list of str
        """
        return papers_for(
            [
                *self._papers(),
                self.cov_type,
                *(name for vc in self._log.entries for name in vc.table),
            ]
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a frame, with the columns of pyfixest's.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)"]
        names += [f"{100 * alpha / 2:g}%", f"{100 * (1 - alpha / 2):g}%"]
        bounds = self._param_bounds(alpha)
        columns = (
            self.params,
            self.bse,
            self.tvalues,
            self.pvalues,
            bounds["lower"],
            bounds["upper"],
        )
        return pd.DataFrame(dict(zip(names, columns))).rename_axis("Coefficient")

    def _with_bounds(self, alpha: float, disclosure: object) -> pd.DataFrame:
        if not len(self.params):
            raise InputError("The model has no coefficients. plot_effects() shows its effects.")
        content, bounds = self._content(0.05), self._param_bounds(alpha)
        table = bounds.assign(estimate=self.params)[["estimate", "lower", "upper"]]
        for note in content.notes:
            if isinstance(note, Doubt) and note.withholds and table.index.isin(note.rows).any():
                warn(note)
                table.loc[table.index.isin(note.rows)] = np.nan
        if (rule := rule_from(disclosure)) is None or content.rule is not None:
            return table
        return released_coefficients(content, table, Screen(content.backing, rule))

    def plot_coefficients(
        self,
        names: Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot coefficients with their intervals.

        Parameters
        ----------
        names : list of str, optional
            All of them by default.
        alpha : float
            One minus the coverage.
        labels : mapping, optional
            As in `summary`.
        disclosure : bool or Disclosure
            Draw only what `summary` shows under this rule. A plot of single workers or firms is
            refused.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        table = self._with_bounds(alpha, disclosure)
        for name in (wanted := [names] if isinstance(names, str) else list(names or table.index)):
            check_choice("A coefficient", name, list(table.index))
        unit = f"Coefficient and {1 - alpha:.0%} interval"
        return _analysis_plots.forest(ax, table.loc[wanted].rename(Words(labels).row), unit)

    def _events(self) -> Sequence[EventSeries]:
        """The series of coefficients that the formula's ``i()`` terms give."""
        raise NotImplementedError

    def plot_event_coefficients(
        self,
        name: str | None = None,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the coefficients of an ``i()`` term by period, with its reference at zero.

        Parameters
        ----------
        name : str, optional
            The term's first variable, such as ``"year"``. If several terms share it, add what it
            multiplies, as in ``"year:treated"``. The default is the first term.
        alpha : float
            One minus the coverage.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        table = self._with_bounds(alpha, disclosure)
        if not table.index.equals(self.params.index):
            refuse_under_rule(
                disclosure, "coefficients that are named after single workers or firms"
            )
        table, series = event_table(table, self._events(), name)
        unit = f"Coefficient and {1 - alpha:.0%} interval"
        return worded(_analysis_plots.event_coefficients(ax, table, series.factor, unit), labels)

    if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

        def __getattr__(self, name: str) -> Any:
            if name in MEMBERS:
                raise Absent(f"netreg's results have no {name}. Use {MEMBERS[name]}.")
            return object.__getattribute__(self, name)  # which repeats a property's own error

    def plot_effects(
        self,
        term: str | None = None,
        *,
        method: EffectMethod | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
        **options: Unpack[EffectOptions],
    ) -> "Axes":
        """Plot a term's effects by rank, with intervals if the model has any.

        Parameters
        ----------
        term, method, alpha, **options
            As in `conf_int`.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "the effects of single workers or firms")
        name = self._focal_name() if term is None else term
        if name is None or name not in self.effects:
            raise UnknownKey(name, self.effects)
        at_mean = self._effects_at_mean()
        effects = (at_mean if name in at_mean else self.effects)[name].rename(name)
        if not isinstance(effects, pd.Series):
            raise unsupported(f"Plotting the effects of {name}")
        bounds, used = self._effect_bounds(alpha, method, name, options)
        if not np.all(shown := self._comparable(name)):
            effects = effects.where(shown).rename(f"{name} in the largest component")
        interval = f"{100 * (1 - alpha):g}% interval ({used.replace('_', '-')})"
        return worded(_plots.ranked_effects(ax, effects, bounds, interval), labels)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        effects: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> None:
        """Write the estimates, effects, summaries and all that was computed, for `netreg.load`.

        The file holds no rows of the data and no pickle, and replaces any old file in one step.

        Parameters
        ----------
        path : str or path
            Of the file, which by custom ends in ``.netreg``.
        effects : bool or list of str
            The terms whose effects are saved. The file holds no id of any other term: tables by
            its levels are left out, and coefficients that are named after them are renamed.
        disclosure : bool or Disclosure
            Hold to the rule of `summary`. The file then holds what the summaries show, and no
            effects. What is masked is NaN.

        Returns
        -------
        None
        """
        if (rule := rule_from(disclosure)) is not None:
            if effects and effects is not True:
                raise InputError("Single effects cannot be saved under a rule of disclosure.")
            return _archive.write(path, released_state(self._saved_parts(()), rule))
        names = [effects] if isinstance(effects, str) else effects
        if isinstance(names, bool | np.bool_):
            names = list(self.effects) if names else []
        parts = self._saved_parts(names)
        return _archive.write(path, whole_state(parts, *self._further_members(names)))

    def _further_members(self, terms: Sequence[str]) -> tuple[dict[str, Kept], list[Kept]]:
        """The attributes, and the results of calls, that a file holds beyond those of this class.
        They may show the ids of these terms."""
        raise NotImplementedError

    def _saved_parts(self, terms: Sequence[str]) -> FitParts:
        saved, at_mean = {name: self.effects[name] for name in terms}, self._effects_at_mean()
        if lazy := [name for name, values in saved.items() if not isinstance(values, pd.Series)]:
            raise InputError(
                f"The effects of {lazy} are on the cluster. Write them with Dask, and pass "
                f"effects={[name for name in saved if name not in lazy]}."
            )
        plain = {
            "params": self.params,
            "covariance": self._covariance if self._has_errors else None,
            "pvalues": self.pvalues,
            "cov_type": self.cov_type,
            "use_t": self.use_t,
            "df_inference": self.df_resid_inference,
            "df_resid": self.df_resid,
            "nobs": self.nobs,
            "focal": self._focal_name(),
            "papers": self._papers(),
            "events": list(map(asdict, self._events())),
            "effects": saved,
            "effects_at_mean": {name: at_mean[name] for name in saved if name in at_mean},
            "components": {name: self._components(name) for name in saved},
        }
        summaries = self._content(0.05), self._network_content()
        return FitParts(
            plain,
            self.sample,
            self._profile(),
            *summaries,
            self._log.entries,
            self._analyses,
            {*self.effects},
        )

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        bounds = self._param_bounds(0.05)
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        table = pd.DataFrame(columns | {"ci95l": bounds["lower"], "ci95u": bounds["upper"]})
        # maketables adds text to each column that it has formatted, which fails on no floats.
        return table if len(table) else table.astype(object)

    def __maketables_stat__(self, key: str) -> Any:
        profile = self._profile()
        known = {"N": self.nobs, "r2": profile.rsquared, "adj_r2": profile.rsquared_adj}
        known |= {"df_resid": self.df_resid, "r2_within": getattr(self, "rsquared_within", np.nan)}
        if key in known:
            return None if np.isnan(known[key]) else known[key]
        if key == "se_type":
            return profile.covariance or None
        latest = [figures.table.iloc[:, -1] for figures in self._log.entries[-1:]]
        return next((float(column[key]) for column in latest if key in column.index), None)

    @property
    def __maketables_depvar__(self) -> str:
        return self._profile().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._profile().levels) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "se_type": self._profile().covariance}

    def for_maketables(self) -> SimpleNamespace:
        """These results with only maketables' plug-in attributes showing.

        maketables reads anything that has `params`, `bse` and `pvalues` as a statsmodels result,
        and then leaves out the rows of fixed effects.

        Returns
        -------
        SimpleNamespace
            Pass it to `maketables.ETable`.
        """
        names = [name for name in dir(Reported) if name.startswith("__maketables_")]
        return SimpleNamespace(**{name: getattr(self, name) for name in names})


def described(results: Reported) -> tuple[Profile, bool, list[Figures]]:
    """What `summary_col` needs besides the coefficients: the facts, whether there are standard
    errors, and the decompositions so far."""
    return results._profile(), results._has_errors, list(results._log.entries)


def content_of(results: Reported) -> Content:
    return results._content(0.05)
