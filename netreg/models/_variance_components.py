"""The result of a variance decomposition."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_fraction, check_integer, warn
from netreg._progress import showing
from netreg.design._sample import Sample, SampleCounts
from netreg.inference._component_inference import FormInference
from netreg.inference._decomposition import Table
from netreg.inference._form_variance import Limit
from netreg.inference._parts import RESERVED
from netreg.models._views import UnknownKey
from netreg.report import _plots
from netreg.report._content import Block, Content, dropped_note, summarize
from netreg.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary


_STORED = ("facts", "notes", "no_inference", "options", "defaults", "computed")
_DIAGNOSTICS = {
    "q": "Suggested q",
    **{f"eigenvalue_share_{k}": f"Eigenvalue share {k}" for k in (1, 2, 3)},
    "sum_squared_eigenvalues": "Sum of squared eigenvalues",
    **{f"lindeberg_{k}": f"Lindeberg statistic {k}" for k in (1, 2)},
    **{f"curvature_{k}": f"Curvature, q = {k}" for k in (1, 2)},
    "max_leverage": "Largest leverage",
    "no_split_share": "Share with no split",
}


def check_term_names(names: list[str], also: str = "y") -> None:
    for name in set(names) & {*RESERVED, also}:
        raise InputError(f"The row var({name}) would be ambiguous. Rename the column {name!r}.")


class VarianceComponents:
    """A decomposition of the outcome's variance, by several estimators on one sample.

    ``vc["var(firm)"]`` is the figure in the last column, which is the model's soundest.

    Attributes
    ----------
    table : DataFrame
        Components by estimators. Variances divide by n. In each column the variances, twice the
        covariances and any `remainder` add up to ``var(y)``.
    mc_error : Series
        The standard deviation that random draws add to the last column; zero when exact.
    nobs : int
    sample : Sample
        The input rows that the decomposition uses, which may be fewer than the fit's.
    algorithm : {"exact", "projection"}
        The one that ran.
    draws : int
        The number of random draws; zero when exact.
    """

    def __init__(
        self, table: Table, sample: Sample, facts: Mapping[str, Any], notes: Sequence[str] = ()
    ) -> None:
        self.table = pd.DataFrame(table.values, table.rows, list(table.columns))
        self.mc_error = pd.Series(table.errors[:, -1], table.rows, name="mc_error")
        self.sample, self.nobs, self.draws = sample, sample.nobs, table.draws
        self.algorithm = "projection" if table.draws else "exact"
        self._facts, self._notes = dict(facts), list(notes)
        self._inference: FormInference | None = None
        self._no_inference = (
            "Standard errors and intervals exist for the leave-out column of TWFE only."
        )
        # The call that made it, and what has been computed since, which its copies share.
        self._options: dict[str, Any] = {}
        self._defaults: dict[str, Any] = {}
        self._computed: dict[Any, Any] = {}

    def _detached(self) -> "VarianceComponents":
        """A copy that keeps nothing of the size of the data alive."""
        light = copy(self)
        light.table, light.mc_error = self.table.copy(), self.mc_error.copy()
        light.sample, light._inference = SampleCounts(self.nobs, self.sample.dropped), None
        if self._inference is not None:
            light._no_inference = "This was not computed before the results were saved."
        return light

    def _state(self) -> dict[str, Any]:
        """What a file holds."""
        return {
            "table": self.table,
            "mc_error": self.mc_error,
            "draws": self.draws,
            "sample": {"nobs": self.nobs, "dropped": self.sample.dropped},
        } | {name: getattr(self, f"_{name}") for name in _STORED}

    @classmethod
    def _restored(cls, state: dict[str, Any]) -> "VarianceComponents":
        frame, errors = state["table"], state["mc_error"].to_numpy()[:, None]
        table = Table(list(frame.index), frame.columns, frame.to_numpy(), errors, state["draws"])
        components = cls(table, SampleCounts(**state["sample"]), {})
        vars(components).update({f"_{name}": state[name] for name in _STORED})
        return components

    def _once(self, key: Any, compute: Callable[[FormInference], Any]) -> Any:
        if key not in self._computed:
            with showing():
                self._computed[key] = compute(self._required())
        return copy(self._computed[key])

    def __getitem__(self, component: str) -> float:
        if component not in self.table.index:
            raise UnknownKey(component, self.table.index)
        return float(self.table.iloc[:, -1][component])

    @property
    def shares(self) -> pd.DataFrame:
        """Each part over ``var(y)``, with covariances doubled, so that the parts sum to one."""
        if "var(y)" not in self.table.index:
            raise InputError("A single quadratic form has no shares.")
        parts = self.table[~self.table.index.str.startswith("corr(")]
        times = np.where(parts.index.str.startswith("cov("), 2.0, 1.0)
        return parts.mul(times, axis=0) / self.table.loc["var(y)"]

    @property
    def rsquared(self) -> pd.Series:
        """One less ``var(resid)`` over ``var(y)``, in each column: the corrected R²."""
        return (1 - self.shares.loc["var(resid)"]).rename("rsquared")

    def _limits(self, orders: dict[str, int]) -> dict[str, Limit]:
        """With a warning for each figure that is not the usual one."""
        assert self._inference is not None
        with showing():
            limits = {row: self._inference.limit(row, q) for row, q in orders.items()}
        if rows := [row for row, limit in limits.items() if limit.is_degenerate]:
            warn(
                f"{', '.join(rows)}: the error is NaN, because the estimate is, or because the fit "
                "has no residuals."
            )
        if rows := [
            row for row, limit in limits.items() if limit.conservative and not limit.is_degenerate
        ]:
            warn(
                f"{', '.join(rows)}: the estimated variance was not positive, so a conservative "
                "one stands in."
            )
        return limits

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the leave-out variances, covariances and correlations.

        They follow Kline, Saggio and Sølvsten (2020, section 5.2), include `mc_error`, and are
        computed when first asked for. ``var(resid)`` and ``var(y)`` are not functions of the
        effects, and have none.
        """
        if "leave_out" not in self.table:
            warn(self._no_inference + " These are NaN.")
            return pd.Series(np.nan, self.table.index, name="bse")
        return self._once("bse", self._errors)

    def _errors(self, inference: FormInference) -> pd.Series:
        limits = self._limits(dict.fromkeys(inference.rows, 0))
        return pd.Series(
            {row: np.nan if limit.is_degenerate else limit.error for row, limit in limits.items()},
            name="bse",
        )

    def _required(self) -> FormInference:
        if self._inference is None:
            raise InputError(self._no_inference)
        return self._inference

    def conf_int(self, alpha: float = 0.05, q: int | str = "auto") -> pd.DataFrame:
        """Intervals, in columns `lower` and `upper`, that allow for weak identification (section
        7).

        Parameters
        ----------
        alpha : float
        q : int or "auto"
            The number of weakly identified directions; 0 gives the normal interval. ``"auto"``
            counts, for each row, the squared eigenvalues that are at least a tenth of their sum.
            Correlations, and controls taken as known, always get the normal interval.
        """
        check_fraction("alpha", alpha)
        if q != "auto":
            check_integer("q, unless it is 'auto',", q, 0)
        return self._once(("conf_int", alpha, q), lambda found: self._bounds(found, alpha, q))

    def _bounds(self, inference: FormInference, alpha: float, q: int | str) -> pd.DataFrame:
        orders = dict.fromkeys(inference.rows, 0)
        orders |= {
            row: inference.spectrum(row).weak_directions() if q == "auto" else int(q)
            for row in inference.forms
        }
        bounds = {
            row: limit.interval(self[row], alpha) for row, limit in self._limits(orders).items()
        }
        return pd.DataFrame.from_dict(bounds, "index", columns=["lower", "upper"])

    @property
    def no_split_share(self) -> float:
        """The share of movers (or edges) with no split-sample prediction, for which the standard
        errors are conservative. It is one for designs whose errors come from residuals instead."""
        return self._once("no_split_share", lambda found: found.sampling.no_split_share)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What the intervals rest on, for each variance and covariance, as in Table IV.

        The suggested `q`; the first three `eigenvalue_share` and the `sum_squared_eigenvalues`;
        the `lindeberg` statistic and the `curvature` for q = 1 and 2; `max_leverage`; and
        `no_split_share`. Those for directions beyond the rank of a form are NaN.
        """
        return self._once("diagnostics", self._diagnostics)

    def _diagnostics(self, inference: FormInference) -> pd.DataFrame:
        rows = {}
        system = inference.sampling.system
        leverage = system.hat[system.clusters.left == system.clusters.right].max()
        for row in inference.forms:
            spectrum = inference.spectrum(row)
            found = {
                "q": spectrum.weak_directions(),
                "sum_squared_eigenvalues": spectrum.sum_of_squares,
            }
            found |= {
                f"eigenvalue_share_{k}": share for k, share in enumerate(spectrum.shares(3), 1)
            }
            for k, vector in enumerate(spectrum.leading(2)[1].T, 1):
                found |= {
                    f"lindeberg_{k}": np.max(vector**2),
                    f"curvature_{k}": inference.limit(row, k).curvature,
                }
            rows[row] = found | {
                "max_leverage": leverage,
                "no_split_share": self.no_split_share,
            }
        return pd.DataFrame.from_dict(rows, "index").reindex(columns=list(_DIAGNOSTICS))

    @property
    def jackknife(self) -> pd.Series:
        """The jackknife of the plug-in figures (section 1.2), for comparison. It overcorrects."""
        figures = self._once("jackknife", lambda it: {row: it.jackknife(row) for row in it.forms})
        return pd.Series(figures, name="jackknife")

    def _inference_block(self, alpha: float) -> Block:
        rows = self.diagnostics.index
        table = {"Leave-out estimate": self.table["leave_out"], "Standard error": self.bse}
        for q in range(3):
            bounds = self.conf_int(alpha, q)
            table[f"{1 - alpha:.0%} interval, q = {q}"] = bounds.apply(
                lambda b: f"[{number(b.iloc[0])}, {number(b.iloc[1])}]", axis=1
            )
        table |= {label: self.diagnostics[name] for name, label in _DIAGNOSTICS.items()}
        return Block.of(
            pd.DataFrame({label: values[rows].astype(object) for label, values in table.items()}).T,
            "Inference",
        )

    def _oddities(self) -> list[str]:
        """Figures that a reader might take for mistakes."""
        table, notes = self.table, []
        variances = table[table.index.str.startswith("var(")]
        if negative := [
            f"{row} ({', '.join(v.index[v < 0])})"
            for row, v in variances.iterrows()
            if (v < 0).any()
        ]:
            notes.append(
                "Negative, as an unbiased estimate of a small variance can be: "
                f"{'; '.join(negative)}. It is not clipped, and a correlation that needs it is NaN."
            )
        if (table[table.index.str.startswith("corr(")].abs() > 1 + 1e-9).any(axis=None):
            notes.append("A corrected correlation lies outside [-1, 1]: its parts are imprecise.")
        return notes

    def _warn_of_undefined(self) -> None:
        """Called by whoever computed the table."""
        last = self.table.iloc[:, -1]
        undefined = last.index[last.index.str.startswith("corr(") & last.isna()]
        if len(undefined) and (last[last.index.str.startswith("var(")] <= 0).any():
            warn(f"{', '.join(undefined)} is NaN, because a {last.name} variance is not positive.")

    def _content(self) -> Content:
        shown = self.table.copy()
        if "bse" in self._computed:
            shown["std err"] = self.bse.astype(object).reindex(shown.index, fill_value="")
        if self.draws:
            shown["mc error"] = self.mc_error
        algorithm = f"projection, {self.draws:,} draws" if self.draws else "exact"
        facts = {"Observations": self.nobs} | self._facts | {"Algorithm": algorithm}
        notes = dropped_note(self.sample.dropped) + self._notes + self._oddities()
        return Content("Variance components", [Block.of_facts(facts), Block.of(shown)], notes)

    def summary(self, inference: bool = False, alpha: float = 0.05) -> "Summary":
        """The table with its sample and notes, for text, HTML, LaTeX, Markdown or CSV.

        It shows `bse` once that has been computed. With `inference`, it adds the intervals and
        diagnostics in the layout of Table IV of Kline, Saggio and Sølvsten (2020).
        """
        more = [self._inference_block(alpha)] if inference else []
        content = self._content()
        return summarize(replace(content, blocks=[*content.blocks, *more]))

    def _column(self) -> tuple[dict[str, Any], dict[str, float], dict[str, Any]]:
        """The figures, their errors and their method, for a column of `summary_col`."""
        last, options = self.table.iloc[:, -1], self._defaults | self._options
        method = {"Decomposition": last.name, "Left out": self._facts.get("Left out")}
        method |= {"Weighting": options.get("weighting", "observation")}
        method |= {"Observations decomposed": self.nobs}
        return last.to_dict(), dict(self._computed.get("bse", {})), method

    def plot(self, shares: bool = False, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the variances and covariances by estimator: as they are, or as `shares`."""
        table = self.shares if shares else self.table
        table = table[~table.index.str.startswith("corr(") & (table.index != "var(y)")]
        if not shares:
            return _plots.decomposition(ax, table, "variance or covariance")
        table = table.rename(lambda row: f"2 {row}" if row.startswith("cov(") else row)
        return _plots.decomposition(ax, table, "share of var(y)")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
