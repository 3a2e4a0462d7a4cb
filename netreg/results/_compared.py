"""The effects of one term in two groups."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from netreg._boundary import public
from netreg._errors import check_integer
from netreg._lookups import fresh
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.report import _plots
from netreg.report._canvas import worded
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.results._analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
class ComparedEffects(Analysis):
    """All of an `EffectComparison` that needs no rows, which is what its file holds.

    `table` has the two variances, the covariance, the slope of each group's effects on the other's,
    and the correlation, in the columns `plugin` and `leave_out`.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
        Internal: `compare_effects` makes these.
    """

    @property
    def term(self) -> str:
        return str(self._names["term"])

    @property
    def slope(self) -> float:
        """The corrected slope of the second group's effects on the first's."""
        return float(self.table["leave_out"].iloc[3])

    @property
    def correlation(self) -> float:
        """The corrected correlation of the two groups' effects."""
        return float(self.table["leave_out"].iloc[5])

    @property
    def test(self) -> HypothesisTest:
        """That the two sets of effects differ by a constant at most."""
        return HypothesisTest(**self._names["test"])

    @fresh
    def effects(self) -> pd.DataFrame:
        """A column for each group, centred, and the `weight` of each common level."""
        return self._frame("effects")

    def _saved_as(self) -> type[Analysis]:
        return ComparedEffects

    def plot(
        self,
        bins: int = 20,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot b's effects against a's, in bins of equal weight, with both slopes (Figure 1).

        Parameters
        ----------
        bins : int
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        check_integer("bins", bins, 2)
        refuse_under_rule(disclosure, "means of bins that may hold single firms")
        slopes = self.table.iloc[3]
        return worded(_plots.binned_comparison(ax, self.effects, slopes, bins, self.term), labels)
