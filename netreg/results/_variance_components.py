"""The result of a variance decomposition."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import (
    Doubt,
    InputError,
    check_fraction,
    check_integer,
    collecting,
    recording,
    warn,
)
from netreg._lookups import UnknownKey, fresh
from netreg._progress import showing
from netreg._quantities import CONTROLS, OUTCOME, RESIDUAL, Kind, Quantity, by_label
from netreg._types import Floats
from netreg.design.rows._sample import Sample
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.leave_out_se._split_sample import no_split_share
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds
from netreg.report import _archive, _plots
from netreg.report._content import Block
from netreg.report._disclosure import Disclosure, rule_from
from netreg.report._format import NOISE, Numbers
from netreg.report._late import summarize
from netreg.report._papers import papers_for
from netreg.report._screen import Screen
from netreg.report._style import Style
from netreg.report._words import Words
from netreg.results._analysis import read_errors
from netreg.results._decomposition_tables import decomposition_content
from netreg.results._figures import DOUBTS, Figures
from netreg.results._released import released_figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary


Errors: TypeAlias = pd.Series | Mapping[str, float]
_TOTAL, _UNEXPLAINED = Quantity.var(OUTCOME), Quantity.var(RESIDUAL)
_DIAGNOSTICS = {
    "q": "Suggested q",
    **{f"eigenvalue_share_{k}": f"Eigenvalue share {k}" for k in (1, 2, 3)},
    "sum_squared_eigenvalues": "Sum of squared eigenvalues",
    **{f"lindeberg_{k}": f"Lindeberg statistic {k}" for k in (1, 2)},
    **{f"curvature_{k}": f"Curvature, q = {k}" for k in (1, 2)},
    "max_leverage": "Largest leverage",
    "no_split_share": "Share with no split",
}


def check_term_names(names: list[str], also: str = OUTCOME) -> None:
    if clashes := sorted(set(names) & {CONTROLS, OUTCOME, RESIDUAL, also}):
        name = clashes[0]
        raise InputError(f"The row var({name}) would be ambiguous. Rename the column {name!r}.")


@public
class VarianceComponents:
    """A decomposition of the outcome's variance, by several estimators on one sample.

    ``vc["var(firm)"]`` is the figure in the last column, which is the model's soundest.

    A model's `variance_components` gives one, and `from_table` builds one for a new model.

    Attributes
    ----------
    nobs : int
    sample : Sample
        The input rows that the decomposition uses, which may be fewer than the fit's.
    algorithm : {"exact", "projection"}
        The one that ran.
    draws : int
        The number of random draws; zero when exact.

    Examples
    --------
    >>> import netreg as nr
    >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", nr.datasets.simulate_panel()).fit()
    >>> vc = res.variance_components()
    >>> vc["var(firm)"] < float(vc.table.loc["var(firm)", "plugin"])
    True
    """

    def __init__(self, figures: Figures) -> None:
        self._figures = figures
        self.sample, self.nobs, self.draws = figures.sample, figures.sample.nobs, figures.draws
        self.algorithm = "projection" if figures.draws else "exact"

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame | Mapping[str, Mapping[str, float]],
        sample: Sample,
        *,
        bse: Errors | Callable[[], Errors] | None = None,
        info: Mapping[str, object] | None = None,
        notes: Sequence[str] = (),
    ) -> "VarianceComponents":
        """Build one from figures of your own.

        Parameters
        ----------
        table : DataFrame or mapping of mappings
            Components by estimators, the soundest last. Name the rows ``var(a)``, ``cov(a, b)`` and
            ``corr(a, b)``. `shares` needs ``var(y)``, and `rsquared` needs ``var(resid)`` too.
        sample : Sample
            That of the model.
        bse : Series, mapping or callable, optional
            Standard errors for any rows of the last column, or a function that gives them when
            they are first asked for. `conf_int` is then normal.
        info : mapping of str to object, optional
            Facts for the head of the summary.
        notes : sequence of str
            Lines for its foot.

        Returns
        -------
        VarianceComponents
            Pass it to `Results.add_decomposition` to have it in tables and files.

        Examples
        --------
        >>> import netreg as nr
        >>> sample = nr.Model([1.0, 2.0], effects={"firm": [0, 1]}).sample
        >>> table = {"mine": {"var(firm)": 1.0, "var(resid)": 3.0, "var(y)": 4.0}}
        >>> float(nr.VarianceComponents.from_table(table, sample).rsquared["mine"])
        0.25
        """
        return cls(Figures.given(table, sample, bse, info or {}, notes))

    @fresh
    def table(self) -> pd.DataFrame:
        """Components by estimators. Variances divide by n. In each column the variances, twice the
        covariances and any `remainder` add up to ``var(y)``."""
        return self._figures.table.copy()

    @fresh
    def mc_error(self) -> pd.Series:
        """The standard deviation that random draws add to the last column; zero when exact."""
        return self._figures.mc_error.copy()

    def _once(self, key: Any, compute: Callable[[FormInference], Any]) -> Any:
        computed, inference = self._figures.computed, self._figures.inference
        if key not in computed:
            if inference is None:
                raise InputError(self._figures.no_inference.value)
            with showing(), recording() as doubts:
                computed[key] = compute(inference)
            if doubts:
                computed[DOUBTS] = computed.get(DOUBTS, {}) | {key: doubts}
        return copy(computed[key])

    def __getitem__(self, component: str) -> float:
        if component not in self.table.index:
            raise UnknownKey(component, self.table.index)
        return float(self.table.iloc[:, -1][component])

    @property
    def shares(self) -> pd.DataFrame:
        """Each part over ``var(y)``, with covariances doubled, so that the parts sum to one."""
        if _TOTAL.label not in self.table.index:
            raise InputError("This table has no var(y), and so no shares of it.")
        parts = self.table.drop(self._figures.rows_of(Kind.CORRELATION))
        return parts.mul(self._times(parts.index), axis=0) / self.table.loc[_TOTAL.label]

    def _times(self, rows: pd.Index) -> Floats:
        """How often each row enters the variance of the outcome."""
        return np.where(rows.isin(self._figures.rows_of(Kind.COVARIANCE)), 2.0, 1.0)

    def _roots(self) -> pd.DataFrame:
        """The root of each variance, under the label of that variance."""
        variances = self.table.loc[self._figures.rows_of(Kind.VARIANCE)]
        return variances.where(variances >= 0) ** 0.5

    def _root_label(self, row: str) -> str:
        return self._figures.quantities[row].root.label

    @property
    def standard_deviations(self) -> pd.DataFrame:
        """The root of each variance, in rows such as ``sd(firm)``; NaN where that is negative. Once
        you have read `bse`, a column `std err` has `standard_deviations_bse`."""
        roots = self._roots().rename(self._root_label)
        if self._figures.shows_errors:
            roots["std err"] = self.standard_deviations_bse
        return roots

    @property
    def standard_deviations_bse(self) -> pd.Series:
        """Standard errors of the last estimator's `standard_deviations`, by the delta method."""
        roots = self._roots().iloc[:, -1]
        errors = self._errors().reindex(roots.index) / (2 * roots)
        return errors.rename(self._root_label).rename("bse")

    @property
    def rsquared(self) -> pd.Series:
        """One less ``var(resid)`` over ``var(y)``, in each column: the corrected R²."""
        return (1 - self.shares.loc[_UNEXPLAINED.label]).rename("rsquared")

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the last column's variances, covariances and correlations.

        They come from a model of the errors' variances, include `mc_error` and the noise of the
        controls, and are computed when first asked for. ``var(resid)`` and ``var(y)`` are not
        functions of the effects, and have none.
        """
        errors = self._errors()
        if not self._figures.lacks_errors:
            self._figures.show_errors()
        return errors

    def _errors(self) -> pd.Series:
        """`bse`, with no effect on what later tables show."""
        if self._figures.lacks_errors:
            warn(self._figures.no_inference.value + " These are NaN.")
            return pd.Series(np.nan, self.table.index, name="bse")
        figures = self._figures
        if figures.has_given_errors and "bse" not in figures.computed:
            if figures.later is None:
                raise InputError("The errors were not computed before the results were saved.")
            with showing(), recording() as doubts:
                figures.computed["bse"] = figures.checked_errors(figures.later())
            figures.computed[DOUBTS] = {"bse": doubts}
        errors = self._once("bse", lambda inference: inference.standard_errors())
        if figures.inference is not None:  # which costs nothing more, and is saved with them
            self._once("bse_mc_error", lambda inference: inference.probe_errors())
        return errors

    @property
    def bse_mc_error(self) -> pd.Series:
        """The standard deviation that random probes add to each of `bse`.

        A standard error sums over all pairs of movers' matches and stayers' rows. Above 3,000 of
        those, the sum is estimated from random probes, under every `algorithm`. Below, this is
        zero.
        """
        return self._once("bse_mc_error", lambda inference: inference.probe_errors())

    def conf_int(self, alpha: float = 0.05, q: int | Literal["auto"] = "auto") -> pd.DataFrame:
        """Intervals that allow for weak identification (section 7).

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        q : int or "auto"
            The number of weakly identified directions; 0 gives the normal interval. ``"auto"``
            counts, for each row, the squared eigenvalues that are at least a tenth of their sum.
            Correlations, and controls taken as known, always get the normal interval.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`, for each row that has a standard error.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(1000, 20)
        >>> vc = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit().variance_components()
        >>> lower, upper = vc.conf_int().loc["var(firm)"]
        >>> lower < vc["var(firm)"] < upper
        True
        """
        check_fraction("alpha", alpha)
        if q != "auto":
            check_integer("q, unless it is 'auto',", q, 0)
        if self._figures.has_given_errors:
            errors = self._errors()
            estimates = self.table.iloc[:, -1][errors.index]
            return symmetric_bounds(estimates, errors, critical_value(alpha))
        return self._once(("conf_int", alpha, q), lambda found: found.bounds(alpha, q))

    @property
    def no_split_share(self) -> float:
        """The share of movers (or edges) with no split-sample prediction, for which the errors of
        ``errors="split_sample"`` are conservative.
        """
        return self._once("no_split_share", lambda found: no_split_share(found.sampling.design))

    @property
    def bounded_pair_share(self) -> float:
        """The share of pairs of movers whose product of variances Lemma 5 can only bound, which
        makes the errors of ``errors="split_sample"`` conservative too (Remark 8)."""
        return self._once("bounded_pair_share", lambda found: found.sampling.splits.bounded_share)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What the intervals rest on, for each variance and covariance, as in Table IV.

        The suggested `q`; the first three `eigenvalue_share` and the `sum_squared_eigenvalues`;
        the `lindeberg` statistic and the `curvature` for q = 1 and 2; `max_leverage`; and
        `no_split_share`. Those for directions beyond the rank of a form are NaN.
        """
        return self._once(
            "diagnostics", lambda it: it.diagnostics().reindex(columns=[*_DIAGNOSTICS])
        )

    @property
    def jackknife(self) -> pd.Series:
        """The jackknife of the plug-in figures (section 1.2), for comparison. It overcorrects."""
        figures = self._once("jackknife", lambda it: it.jackknife())
        return pd.Series(figures, name="jackknife")

    def _inference_block(self, alpha: float) -> Block:
        rows = self.diagnostics.index
        table = {"Leave-out estimate": self.table["leave_out"], "Standard error": self._errors()}
        with collecting() as messages:
            intervals = [self.conf_int(alpha, q) for q in range(3)]
        with recording() as doubts:
            for message in dict.fromkeys(messages):
                warn(message)
        computed = self._figures.computed
        computed[DOUBTS] = computed.get(DOUBTS, {}) | (
            {("intervals", alpha): doubts} if doubts else {}
        )
        for q, bounds in enumerate(intervals):
            table[f"{1 - alpha:.0%} interval, q = {q}"] = pd.Series(
                [Numbers.intervals([pair]) for pair in bounds.to_numpy()], bounds.index, object
            )
        table |= {label: self.diagnostics[name] for name, label in _DIAGNOSTICS.items()}
        if self._figures.call.values.get("errors") == "split_sample":
            table["Share of pairs bounded"] = pd.Series(self.bounded_pair_share, rows)
        frame = pd.DataFrame(
            {label: values[rows].astype(object) for label, values in table.items()}
        )
        return Block(frame.T, "Inference", on_screen=["Largest leverage"], **self._figures.sets)

    def summary(
        self,
        inference: bool = False,
        alpha: float = 0.05,
        *,
        errors: bool | None = None,
        standard_deviations: bool = False,
        shares: bool = False,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table with its sample and notes, for text, HTML, LaTeX, Markdown or CSV.

        Parameters
        ----------
        inference : bool
            Add the intervals and diagnostics, as in Table IV of Kline, Saggio and Sølvsten (2020).
        alpha : float
            One minus the coverage of those intervals.
        errors : bool, optional
            True computes the standard errors and shows them under the estimates, and False leaves
            them out. By default they are there with `inference`, or if you have read `bse`.
        standard_deviations : bool
            Show the last estimator's beside its variances.
        shares : bool
            Add `shares`, in which a covariance counts twice.
        labels, digits, rows, notes, disclosure
            As in `Results.summary`.

        Returns
        -------
        Summary
        """
        figures, style = self._figures, Style(labels, digits, rows, notes)
        errors = read_errors(errors, bool(inference) or figures.shows_errors)
        if figures.shown is not None:  # A file under a rule has this one summary.
            return summarize(figures.shown, style, disclosure)
        more = [self._inference_block(alpha)] if inference else []
        roots = self._roots().iloc[:, -1] if standard_deviations else None
        content = decomposition_content(figures, self._errors() if errors else None, roots)
        if shares:
            own = self._doubled_shares()
            own = own[[name for name in content.blocks[1].frame if name in own]]
            more.append(Block(own, "Shares of the variance", **figures.sets))
        main = -1 if inference and not shares else len(content.blocks) - 1
        return summarize(
            replace(content, blocks=[*content.blocks, *more], main=main), style, disclosure
        )

    def _doubled_shares(self) -> pd.DataFrame:
        return self.shares.rename(lambda row: self._figures.quantities[row].in_sum.label)

    def plot(
        self,
        shares: bool = False,
        *,
        errors: bool = True,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the variances and covariances by estimator.

        Parameters
        ----------
        shares : bool
            Show `shares` instead of the figures themselves.
        errors : bool
            Draw 95% normal intervals on the last estimator, if it has standard errors.
        labels : mapping, optional
            As in `summary`.
        disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        figures = self._figures
        words = Words(labels, figures.quantities.values())
        table = self.shares if shares else self.table
        table = table.drop([*figures.rows_of(Kind.CORRELATION), _TOTAL.label], errors="ignore")
        half = pd.Series(np.nan, table.index)
        if errors and (figures.inference or figures.later or "bse" in figures.computed):
            half[:] = critical_value(0.05) * self._errors().reindex(table.index).to_numpy()
            half *= self._times(table.index) / self[_TOTAL.label] if shares else 1
        if (rule := rule_from(disclosure)) is not None and figures.shown is None:
            screen = Screen(decomposition_content(figures).backing, rule)
            table, bars = (
                screen.numbers(Block(own, **figures.sets)) for own in (table, half.to_frame())
            )
            half = bars.iloc[:, 0]
        withheld = [
            row
            for n in figures.notes_with(True)
            if isinstance(n, Doubt) and n.withholds
            for row in n.rows
        ]
        is_drawn = (table.abs() > NOISE * table.abs().max(axis=None)).any(
            axis=1
        ) & ~table.index.isin(withheld)
        if not is_drawn.any():
            raise InputError(
                "There is nothing to plot: every figure is masked, zero, or no estimate."
            )
        table, half = table[is_drawn], half[is_drawn]
        if table.shape[1] > 4:  # the one to report, and the plug-in one
            table = table.iloc[:, [0, -1]]
        printed = {row: key for key, row in figures.printed()[1].items()}
        known = by_label(figures.all_quantities)
        quantities = [known[printed.get(row, row)] for row in table.index]
        names = [words.quantity(own.in_sum if shares else own) for own in quantities]
        unit = "Share of the variance of the outcome" if shares else "Variance or covariance"
        table = table.set_axis(names).rename(columns=words.heading)
        return _plots.decomposition(ax, table, unit, half.to_numpy(), apart=not shares)

    def cite(self) -> list[str]:
        """The papers to cite for these results.

        Returns
        -------
        list of str
        """
        has_means = any(quantity.is_of_means for quantity in self._figures.quantities.values())
        return papers_for([*self.table.columns, *(["song2019"] if has_means else [])])

    def save(self, path: str | os.PathLike[str], *, disclosure: bool | Disclosure = False) -> None:
        """Write the table, with any errors and intervals computed so far, for `netreg.load`.

        Parameters
        ----------
        path : str or path
        disclosure : bool or Disclosure
            Write only what `summary` shows under this rule.

        Returns
        -------
        None
        """
        figures, rule = self._figures.detached(), rule_from(disclosure)
        _archive.write(path, components_state(figures, rule))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def components_state(figures: Figures, rule: Disclosure | None) -> dict[str, Any]:
    state = (figures if rule is None else released_figures(figures, rule)).state()
    return {"kind": "VarianceComponents", "arguments": state}


def errors_of(components: VarianceComponents) -> pd.Series:
    """The standard errors, with no effect on what later tables show."""
    return components._errors()


def figures_of(components: VarianceComponents) -> Figures:
    """How tables and files reach what the public members leave out."""
    return components._figures
