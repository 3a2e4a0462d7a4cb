"""Shrunken effects, splits of a gap, the fit of the model, and the event study."""

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_integer
from netreg._lookups import fresh
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value
from netreg.report import _analysis_plots, _plots
from netreg.report._content import Block
from netreg.report._words import Words
from netreg.results._analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
class Shrinkage(Analysis):
    """What `shrink` gives.

    `table` has, by level: the shrunken `effect`, its `lower` and `upper` bounds, its `rank` from
    the top with `rank_lower` and `rank_upper`, the posterior `std err`, the `raw` effect, the
    `prior_mean`, and the number of rows (`nobs`).

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
        Internal: a result's methods make these.
    """

    @property
    def prior_variance(self) -> float:
        """The variance of the effects around the prior's regression."""
        return float(self._facts["Prior variance"])

    def league(self, top: int = 10, bottom: int = 10) -> pd.DataFrame:
        """The first and the last rows of `table` by rank.

        Parameters
        ----------
        top, bottom : int
            How many of each.

        Returns
        -------
        DataFrame
        """
        check_integer("top", top, 0)
        check_integer("bottom", bottom, 0)
        table = self.table.sort_values("rank")
        return table[(table["rank"] <= top) | (table["rank"] > len(table) - bottom)]

    def _blocks(self) -> list[Block]:
        league = self.league().drop(columns=["std err", "prior_mean"])
        return [Block.of(league, "The top and the bottom ten" * (len(league) < len(self.table)))]

    def plot(self, top: int = 15, bottom: int = 15, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the `league` table, with its intervals.

        Parameters
        ----------
        top, bottom : int
            As in `league`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        league, names = self.league(top, bottom), self._names
        unit = f"Shrunken effect of {names['term']}, with {1 - names['alpha']:.0%} interval"
        gap = top if len(league) < len(self.table) else len(league)
        return _analysis_plots.forest(ax, league[["effect", "lower", "upper"]], unit, gap)


@public
class GapSplit(Analysis):
    """What `gelbach` and `EffectComparison.gap` give. `table` has each part's `estimate`, `std
    err`, `lower` and `upper` bounds, and `share` of the gap.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
        Internal: a result's methods make these.
    """

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the parts with their intervals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        table = self.table[["estimate", "lower", "upper"]].rename(Words(None, self._quantities).row)
        return _analysis_plots.forest(ax, table, self._title)


@public
class GoodnessOfFit(Analysis):
    """What `goodness_of_fit` gives. `table` has what the additive model misses, and `models` sets
    it beside a model with an effect for each match.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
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
        models = Block.of(self.models)
        return [Block.of(self.table), models] if len(self.table) else [models]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the mean residuals by deciles of the two effects.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return _analysis_plots.heat_map(ax, self.residuals)

    @fresh
    def residuals(self) -> pd.DataFrame:
        """Mean residuals by deciles of the first side's effects (rows) and of the second's."""
        return self._frame("residuals")


@public
class EventStudy(Analysis):
    """What `adjusted_event_study` gives. `table` is as `event_study`, with the `change` from the
    first period to the last.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
        Internal: a result's methods make these.
    """

    @fresh
    def bse(self) -> pd.DataFrame:
        """Standard errors of the means and of the change, clustered by worker."""
        return self._frame("errors")

    def _blocks(self) -> list[Block]:
        names = [f"Quartile {a} to {b}" for a, b in self.table.index]
        block = Block.of_estimates(self.table.set_axis(names), self.bse.set_axis(names))
        return [replace(block, counts=self._frame("counts").set_axis(names))]

    def plot(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the paths of those who leave the bottom and the top quartile.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the bars.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        half = self.bse.drop(columns="change") * critical_value(alpha)
        return _plots.event_study(ax, self.table[half.columns], self._names["outcome"], half)

    def plot_symmetry(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the change for each move up against that for the same move down. If effects add up,
        the points lie on the line.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the bars.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        half = self.bse["change"].fillna(0) * critical_value(alpha)
        return _analysis_plots.symmetry(ax, self.table["change"], half, self._names["outcome"])
