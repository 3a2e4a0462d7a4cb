"""Splits of a gap, the fit of the model, and the event study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError
from netreg._lookups import fresh
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value
from netreg.report import _analysis_plots, _plots
from netreg.report._canvas import worded
from netreg.report._content import ERROR, Block, Content, each_its_own
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.report._words import Words
from netreg.results._analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def with_errors_beneath(table: pd.DataFrame, **more: Any) -> Block:
    """For a table whose column of standard errors follows that of the estimates."""
    estimates = table.columns[list(table.columns).index(ERROR) - 1]
    return Block.of_estimates(table.drop(columns=ERROR), table[ERROR].to_frame(estimates), **more)


@public
class GapSplit(Analysis):
    """What `gelbach` and `EffectComparison.gap` give. `table` has each part's `estimate`, `std
    err`, `lower` and `upper` bounds, and `share` of the gap.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
        Internal: a result's methods make these.
    """

    def _blocks(self) -> list[Block]:
        table = self.table  # A part that is zero by construction has no interval.
        bounds = table[["lower", "upper"]].astype(object).fillna("")
        shown = with_errors_beneath(table.assign(**bounds), **self._sets)
        return [Block(self.table, is_shown=False, **self._sets), shown]

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the parts with their intervals.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        (table,) = self._released(disclosure, self.table[["estimate", "lower", "upper"]])
        words = Words(labels, self._quantities)
        title = "Estimate and interval" if disclosure else self._title
        return _analysis_plots.forest(ax, table.rename(words.row), words.text(title))


@public
class GoodnessOfFit(Analysis):
    """What `goodness_of_fit` gives. `table` has what the additive model misses, and `models` sets
    it beside a model with an effect for each match.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
        Internal: a result's methods make these.
    """

    @fresh
    def models(self) -> pd.DataFrame:
        """The R², the adjusted R² and the root mean squared error of the two models."""
        return self._frame("models")

    def _test(self, *names: str) -> HypothesisTest:
        for name in names:
            if name in self._names:
                return HypothesisTest(**self._names[name])
        raise InputError(f"These data allow no such test. {' '.join(self._notes[:2])}")

    @property
    def test(self) -> HypothesisTest:
        """That there are no match effects; or `edge_test`, if matches are seen only once."""
        return self._test("matches", "edges")

    @property
    def edge_test(self) -> HypothesisTest:
        """That mean changes between firms are differences of their effects. Match effects that
        are unrelated to the move do not count against it."""
        return self._test("edges")

    def _blocks(self) -> list[Block]:
        models = Block(self.models)
        return (
            [Block(self.table, is_shown=False), with_errors_beneath(self.table), models]
            if len(self.table)
            else [models]
        )

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the mean residuals by deciles of the two effects.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "means of cells that may hold few workers or firms")
        return worded(_analysis_plots.heat_map(ax, self.residuals), labels)

    @fresh
    def residuals(self) -> pd.DataFrame:
        """Mean residuals by deciles of the first side's effects (rows) and of the second's."""
        return self._frame("residuals")


SIGNIFICANCE = 0.005
_CHECKS = {
    "top_coding": "Top-coding (share of rows)",
    "firm_period_shocks": "Shocks that coworkers share (z)",
    "serial_correlation": "Serial correlation (z)",
    "match_effects": "Match effects (z)",
    "mass_moves": "Mass moves (share of moves)",
    "weak_links": "Weak links (weak directions)",
    "additivity": "Additivity (z)",
}


@public
class Checks(Analysis):
    """What `check` gives.

    For each assumption, `table` has a `statistic`, any `pvalue`, whether the finding is `flagged`,
    and `advice`. A finding is flagged if its p-value is under 0.005 and it is large enough to
    matter. A check that the data cannot support has NaN as its statistic, and its advice says why.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
        Internal: a result's methods make these.
    """

    def _blocks(self) -> list[Block]:
        table = self.table
        verdict = pd.Series("passed", table.index).mask(table["pvalue"] < SIGNIFICANCE, "small")
        verdict = verdict.mask(table["flagged"], "flagged")
        figures = table[["statistic", "pvalue"]]
        shown = figures.astype(object).where(figures.notna(), "")
        shown = shown.set_axis(["Statistic", "p-value"], axis=1)
        shown["Verdict"] = verdict.where(table["statistic"].notna(), "not checked")
        plain = Block(table.drop(columns="advice"), is_shown=False)
        return [plain, Block(shown.rename(_CHECKS))]

    def _content(self, tables: Sequence[Block] | None = None) -> Content:
        content, table = super()._content(tables), self.table
        if self._shown is not None:
            return content
        told = table.loc[table["flagged"] | table["statistic"].isna(), "advice"]
        notes = [f"{_CHECKS[row].split(' (')[0]}: {text}" for row, text in told.items()]
        if not table["flagged"].any():
            which = "No check" if table["statistic"].notna().all() else "No check that could run"
            notes.insert(0, f"{which} found a problem that is both significant and large.")
        if ((table["pvalue"] < SIGNIFICANCE) & ~table["flagged"]).any():
            notes.append("A finding that is called small is significant, but too small to matter.")
        return replace(content, notes=[*notes, *content.notes])


@public
class EventStudy(Analysis):
    """What `adjusted_event_study` gives. `table` is as `event_study`, with the `change` from the
    first period to the last.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
        Internal: a result's methods make these.
    """

    @fresh
    def bse(self) -> pd.DataFrame:
        """Standard errors of the means and of the change, clustered by worker."""
        return self._frame("errors")

    def _blocks(self) -> list[Block]:
        table, errors = (own.set_axis(self._moves) for own in (self.table, self.bse))
        return [Block.of_estimates(table, errors, rests_on=each_its_own(self._moves))]

    def _head(self) -> list[Block]:
        """The number of all the moves would give back that of a masked kind."""
        return [Block.of_facts(self._facts, rests_on={"Moves": self._moves})]

    @property
    def _moves(self) -> list[str]:
        return [move_name(*pair) for pair in self.table.index]

    def _shown_paths(self, disclosure: object) -> list[pd.DataFrame]:
        """The means and their errors, for the moves that any rule releases."""
        frames = (own.set_axis(self._moves) for own in (self.table, self.bse))
        found = self._released(disclosure, *frames, rests_on=each_its_own(self._moves))
        shown = found[0]["change"].notna().to_numpy()
        return [own.set_axis(self.table.index)[shown] for own in found]

    def plot(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the paths of those who leave the bottom and the top quartile.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the bars.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        means, errors = self._shown_paths(disclosure)
        half = errors.drop(columns="change") * critical_value(alpha)
        return worded(
            _plots.event_study(ax, means[half.columns], self._names["outcome"], half), labels
        )

    def plot_symmetry(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the change for each move up against that for the same move down. If effects add up,
        the points lie on the line.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the bars.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        means, errors = self._shown_paths(disclosure)
        half = errors["change"].fillna(0) * critical_value(alpha)
        return worded(
            _analysis_plots.symmetry(ax, means["change"], half, self._names["outcome"]), labels
        )


def move_name(origin: int, destination: int) -> str:
    return f"Quartile {origin} to {destination}"
