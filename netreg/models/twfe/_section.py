"""What `TWFEResults` offers around the decomposition: the rest of a paper's empirical section."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import InputError, check_choice, warn
from netreg._options import (
    AlgorithmName,
    ColumnOrValues,
    ErrorOptions,
    EvalEnv,
    GroupErrors,
    PrunedSample,
    Weighting,
)
from netreg._progress import showing
from netreg.base._arguments import kept_options
from netreg.design.rows._packed import packed
from netreg.design.selection._selection import matches_of
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import group_mean
from netreg.models.twfe import _by_group, _checks, _referee, _refitting, _shrinking
from netreg.models.twfe._habits import FamiliarResults
from netreg.models.twfe._request import Request
from netreg.report import _analysis_plots
from netreg.report._canvas import worded
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.results._analyses import Checks, EventStudy, GoodnessOfFit
from netreg.results._analysis import Analysis, lightened
from netreg.results._figures import Call, Figures
from netreg.results._grouped_components import Attrition, GroupedComponents
from netreg.results._kept import Kept
from netreg.results._league import Shrinkage
from netreg.results._variance_components import VarianceComponents, check_term_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

A = TypeVar("A", bound=Analysis)


@dataclass(frozen=True)
class _Groups:
    """Groups that were given by their values: the `name` for a key, and checksums to differ by."""

    name: str
    columns: list[Any]


@public
class SectionResults(FamiliarResults):
    """Samples, components by group and over time, shrinkage, and checks of the model."""

    @contextmanager
    def _request(self, options: Mapping[str, Any]) -> Iterator[Request]:
        check_term_names([term.name for term in self._data.main_terms])
        with showing(options.get("progress")):
            yield Request.of(self._rows, self._refits, self._cov_options.ways, options)

    def _keep(
        self,
        make: Callable[[], A],
        method: Callable[..., Any],
        shown: int,
        given: dict[str, Any],
        *ids: str,
    ) -> A:
        """Make an analysis, and keep a copy for `save` that holds nothing by row.

        Its key has the first of the arguments by position, as many as are `shown`, and then those
        that are not at their defaults. The file lacks it unless the terms of these `ids` are saved.
        """
        found, given = make(), kept_options(self._rows, given)
        kept = Kept.of(lightened(found, make), method, given, *ids)
        own = [(k, v) for k, v in given.items() if k in kept.arguments]
        text = [repr(getattr(v, "name", v)) for _, v in own[:shown]]
        text += [f"{k}={v!r}" for k, v in own[shown:] if kept.arguments[k] != kept.defaults.get(k)]
        self._analyses.add(f"{method.__name__}({', '.join(text)})", kept)
        return found

    def sample_table(self, samples: Sequence[PrunedSample] | None = None) -> Analysis:
        """The full, connected and leave-out samples side by side, as in Table I of Kline, Saggio
        and Sølvsten (2020).

        Parameters
        ----------
        samples : list of str, optional
            The pruning rules to show. By default, that of `variance_components`.

        Returns
        -------
        Analysis

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.sample_table().table.columns)
        ['full', 'connected', 'leave_out']
        """
        usual = ["leave_match_out" if self._refits.by_match else "leave_out"]
        rules = [samples] if isinstance(samples, str) else list(samples or usual)
        for rule in rules:
            check_choice("A sample", rule, PrunedSample)
        with showing():
            make = partial(_checks.sample_table, self._rows, rules)
            return self._keep(make, self.sample_table, 0, {"samples": samples})

    def row_effects(self, *, matches: bool = False) -> pd.DataFrame:
        """The fit by row, to join to your table.

        Parameters
        ----------
        matches : bool
            Add a column `match`, with the mean residual of each worker at each firm. Workers and
            firms are the first two `fe()` terms. `resid` then has the rest. These match effects
            include their noise, and a stayer's is zero.

        Returns
        -------
        DataFrame
            On the user's index. Columns such as ``fe(firm)`` have what each term adds to the
            outcome, and with `xb` and `resid` they add up to it. Effects can be compared only
            within a `component`.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(df.join(res.row_effects()).columns[-5:])
        ['fe(worker)', 'fe(firm)', 'xb', 'resid', 'component']
        """
        data, fit = self._rows.held("row_effects", "Merge with effects[term] instead."), self._fit
        columns = {
            f"fe({term.name})": term.rows().dot(self.effects[term.name].to_numpy())
            for term in data.terms
        }
        columns |= {
            "xb": data.covariates.select(fit.kept).dot(fit.params),
            "resid": fit.resid.copy(),
        }
        if matches:
            if len(data.sides) < 2:
                raise InputError("Match effects need two fe() terms, such as workers and firms.")
            of_row = matches_of(data).of_row
            if of_row.max() + 1 == data.nobs:
                warn(
                    f"Each pair of {data.sides[0].group} and {data.sides[1].group} has one row, so "
                    "the match effects are the whole residuals. A match is made of the first two "
                    "fe() terms."
                )
            match = group_mean(of_row, fit.resid, data.weights, int(of_row.max()) + 1)[of_row]
            columns |= {"match": match, "resid": columns.pop("resid") - match}
        component = self._normalization.components(data.focal)[data.focal.codes]
        return pd.DataFrame(columns, data.index).assign(component=component)

    def components_by(
        self,
        column: ColumnOrValues | Sequence[ColumnOrValues],
        *,
        errors: GroupErrors = "auto",
        **options: Unpack[ErrorOptions],
    ) -> GroupedComponents:
        """Decompose the variance within each group, from the one fit.

        Parameters
        ----------
        column : str or array_like, or a list of them
            Each row's group, such as a year, a sex or a labour market.
            Several columns give a group for each combination, labelled as in ``"female, 2001"``.
        errors : {"auto", "model", "simulated"}
            How `bse` is found. ``"model"`` treats each figure as `variance_components` does, which
            takes several solves for each. ``"simulated"`` serves all figures from the same draws.
            ``"auto"`` simulates if there are more than 24 figures. The summary says which ran.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        GroupedComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.components_by("year").table.loc[2000].index[:2])
        ['var(worker)', 'var(firm)']
        """
        columns = _by_group.group_columns(self._data, column)
        if not all(isinstance(own, str) for own in columns):
            data = self._rows.held("An array of groups", "Make it a column, and pass its name.")
            columns = [packed(data, own, "group") for own in columns]
        names = [own if isinstance(own, str) else own.name for own in columns]
        is_named = all(isinstance(own, str) for own in columns)
        column = ":".join(names) if is_named else _Groups(":".join(map(str, names)), columns)  # type: ignore[assignment]
        with self._request(options) as request:
            make = partial(_by_group.components_by, request, columns, errors)
            return self._keep(
                make, self.components_by, 1, {"column": column, "errors": errors, **options}
            )

    def between_within(self, **options: Unpack[ErrorOptions]) -> VarianceComponents:
        """Split the variance of the workers' effects between and within firms, as in Song, Price,
        Guvenen, Bloom and von Wachter (2019). The part between them is segregation.

        Parameters
        ----------
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        VarianceComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.between_within().table.index[2:4])
        ['var(mean worker)', 'var(worker within firm)']
        """
        with self._request(options) as request:
            figures = _by_group.between_within(request)
        return self._keep_table(figures, self.between_within, options)

    def _keep_table(
        self, figures: Figures, method: Callable[..., Any], given: Mapping[str, Any]
    ) -> VarianceComponents:
        given = kept_options(self._rows, given)
        if given.get("target_weights") is not None:
            figures = replace(figures, call=Call({"target_weights": given["target_weights"]}))
        kept = Kept.of(VarianceComponents(figures.detached()), method, given)
        self._analyses.add(str(kept), kept)
        return VarianceComponents(figures)

    def paired_components(
        self,
        first: str,
        second: str,
        *,
        weighting: Weighting = "observation",
        **options: Unpack[ErrorOptions],
    ) -> VarianceComponents:
        """The variances and the covariance, across firms, of two terms that share their ids.

        An example is a firm's effect as the present employer and as the previous one (Di Addario,
        Kline, Saggio and Sølvsten, 2023). In `variance_components`, by contrast, a covariance pairs
        the two effects that meet in a row.

        Parameters
        ----------
        first, second : str
            Two `fe()` terms.
        weighting : {"observation", "level"}
            Whether an id counts by the mean of its numbers of rows in the two terms, or once.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        VarianceComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.5)
        >>> df["origin"] = df.groupby("worker")["firm"].shift().fillna(-1).astype(int)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm) + fe(origin)", df).fit()
        >>> list(res.paired_components("firm", "origin").table.index[:3])
        ['var(firm)', 'var(origin)', 'cov(firm, origin)']
        """
        check_choice("weighting", weighting, Weighting)
        with self._request(options) as request:
            figures = _by_group.paired_terms(request, (first, second), weighting == "level")
        given = {"first": first, "second": second, "weighting": weighting, **options}
        return self._keep_table(figures, self.paired_components, given)

    def check(self, *, algorithm: AlgorithmName = "auto", draws: int = 64, seed: int = 0) -> Checks:
        """Check the assumptions behind the default decomposition, as a referee would.

        The checks are for top-coding, shocks that coworkers share in a period, serial correlation,
        match effects, mass moves, weak links and additivity. Some need the model's `time`.

        Parameters
        ----------
        algorithm, draws, seed
            As in `variance_components`.

        Returns
        -------
        Checks

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> bool(res.check().table.loc["top_coding", "flagged"])
        False
        """
        self._rows.held("check")
        chosen = Algorithm(algorithm, draws, seed).for_many_solves()
        with showing():
            make = partial(_referee.check, self._refits, chosen)
            given = {"algorithm": algorithm, "draws": draws, "seed": seed}
            return self._keep(make, self.check, 0, given)

    def rolling_components(
        self,
        window: int | Sequence[tuple[Any, Any]],
        step: int = 1,
        *,
        firms: Literal["all", "common"] = "all",
        time: ColumnOrValues | None = None,
        **options: Unpack[ErrorOptions],
    ) -> GroupedComponents:
        """Fit and decompose each window of consecutive periods.

        Parameters
        ----------
        window : int or list of pairs
            The number of periods in a window. Or the first and the last time of each window, as in
            ``[(1985, 1991), (1990, 1996)]``.
        step : int
            The number of periods from the start of one window to that of the next.
        firms : {"all", "common"}
            With ``"common"``, every window has the same firms: those that all of them can keep.
        time : str or array_like, optional
            That of the model by default.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        GroupedComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.rolling_components(3).counts.index)
        ['2000 to 2002', '2001 to 2003']
        """
        time = packed(self._rows.held("rolling_components"), time, "time")
        with self._request(options) as request:
            make = partial(_refitting.rolling, request, deepcopy(window), step, time, firms)
            given = {"window": window, "step": step, "firms": firms, "time": time, **options}
            return self._keep(make, self.rolling_components, 2, given)

    def autocovariance(
        self,
        by_pair: bool = False,
        *,
        errors: GroupErrors = "auto",
        **options: Unpack[ErrorOptions],
    ) -> GroupedComponents:
        """Under ``fe(firm:year)``, the covariances and correlations of a firm's effects across
        periods, corrected for the noise that they share (Lachowska, Mas, Saggio and Woodbury,
        2023).

        Parameters
        ----------
        by_pair : bool
            A row for each pair of periods, and not for each lag.
        errors : {"auto", "model", "simulated"}
            As in `components_by`.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        GroupedComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> yearly = nr.twfe("wage ~ fe(worker) + fe(firm:year)", df).fit()
        >>> yearly.autocovariance().counts.index.tolist()  # the lags
        [0, 1, 2, 3]
        """
        with self._request(options) as request:
            make = partial(_by_group.autocovariance, request, by_pair, errors)
            return self._keep(
                make, self.autocovariance, 0, {"by_pair": by_pair, "errors": errors, **options}
            )

    def shrink(
        self,
        term: str | None = None,
        prior: str = "1",
        *,
        prior_variance: float | None = None,
        alpha: float = 0.05,
        eval_env: EvalEnv = 0,
        **options: Unpack[ErrorOptions],
    ) -> Shrinkage:
        """Shrink one side's effects toward a regression, jointly on the graph, and rank them.

        It covers the largest connected set. Intervals are those of Armstrong, Kolesár and
        Plagborg-Møller (2022), which hold on average over the levels without a normal prior.

        Parameters
        ----------
        term : str, optional
            One of the first two; the focal term by default.
        prior : str
            The right side of a formula for the effects' means, such as ``"np.log(size)"``. Each
            level has the mean of its rows.
        prior_variance : float, optional
            That of the effects around those means. By default, its leave-out estimate.
        alpha : float
            One minus the coverage of the intervals.
        eval_env : int or mapping
            As in `Model.from_formula`.
        **options
            `leave_out`, `groups`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.

        Returns
        -------
        Shrinkage

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> res.shrink("firm", "np.log(size)").league(2, 1)["rank"].tolist()
        [1, 2, 12]
        """
        name = self._data.term(term).name
        given = {"term": name, "prior": prior, "prior_variance": prior_variance, "alpha": alpha}
        with self._request(options) as request:
            make = partial(_shrinking.shrink, request, term, prior, prior_variance, alpha, eval_env)
            return self._keep(make, self.shrink, 2, given | options, name)

    def attrition(
        self,
        shares: Sequence[float] = (0.2, 0.4, 0.6, 0.8, 1.0),
        repeats: int = 5,
        **options: Unpack[ErrorOptions],
    ) -> Attrition:
        """Each estimator as movers are dropped at random. One without limited mobility bias does
        not drift.

        Parameters
        ----------
        shares : list of float
            Of the movers that are kept. The firms are those that survive at the smallest.
        repeats : int
            The number of random orders in which they are dropped.
        **options
            `leave_out`, `groups`, `target_weights`, `controls`, `sample`, `algorithm`, `draws`,
            `seed`, `client` and `progress`, as in `variance_components`.
            There are 64 draws by default, since their
            error is far below that of the random orders.

        Returns
        -------
        Attrition

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> plugin = res.attrition([0.1, 1.0]).table["plugin"].xs("var(firm)", level=1)
        >>> list(plugin.index)
        [0.1, 1.0]
        """
        with self._request({"draws": 64, **options}) as request:
            make = partial(_refitting.attrition, request, copy(shares), repeats)
            return self._keep(
                make, self.attrition, 2, {"shares": list(shares), "repeats": repeats, **options}
            )

    def goodness_of_fit(
        self, *, algorithm: AlgorithmName = "auto", draws: int = 200, seed: int = 0
    ) -> GoodnessOfFit:
        """Set the additive model against one with an effect for each match, and against the mean
        changes between pairs of firms (Kline, 2024). Both are corrected for noise, and tested.

        Parameters
        ----------
        algorithm, draws, seed
            As in `variance_components`.

        Returns
        -------
        GoodnessOfFit

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> res.goodness_of_fit().test.null
        'there are no match effects'
        """
        data, chosen = self._rows.held("goodness_of_fit"), Algorithm(algorithm, draws, seed)
        with showing():
            make = partial(_checks.goodness_of_fit, data, self._fit, self._effects, chosen)
            return self._keep(
                make,
                self.goodness_of_fit,
                0,
                {"algorithm": algorithm, "draws": draws, "seed": seed},
            )

    def plot_residuals(
        self,
        bins: int = 10,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the mean residuals by bins of the two effects, as in Card, Heining and Kline (2013).

        Parameters
        ----------
        bins : int
            Of equal weight, for each side.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "means of cells that may hold few workers or firms")
        data = self._rows.held("plot_residuals")
        means = _checks.residual_table(data, self._fit, self._effects, bins)
        return worded(_analysis_plots.heat_map(ax, means), labels)

    def adjusted_event_study(self, window: int | None = None) -> EventStudy:
        """`event_study` for the outcome net of the controls, with standard errors.

        Parameters
        ----------
        window : int, optional
            As in `event_study`.

        Returns
        -------
        EventStudy

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(600, 12, 4, move_rate=0.3)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.adjusted_event_study(1).table.columns)
        [-1, 0, 'change', 'moves']
        """
        make = partial(_checks.event_study, self._rows.held("The event study"), self._fit, window)
        return self._keep(make, self.adjusted_event_study, 0, {"window": window})
