"""The plots of a finite mixture, which serve a fit and a loaded file alike."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from netreg.report import _analysis_plots
from netreg.report._canvas import MaybeAxes, worded
from netreg.report._disclosure import refuse_under_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = "types within classes, whose workers cannot be counted"
Labels = Mapping[str, str] | None


def plot_means(
    results: Any, *, labels: Labels = None, disclosure: object = False, ax: MaybeAxes = None
) -> "Axes":
    refuse_under_rule(disclosure, _CELLS)
    means, unit = (
        results.means.rename(columns="Type {}".format),
        f"Mean of {results.model.endog_names}",
    )
    return worded(_analysis_plots.profiles(ax, means, means * 0, "Class", unit), labels)


def plot_type_shares(
    results: Any, *, labels: Labels = None, disclosure: object = False, ax: MaybeAxes = None
) -> "Axes":
    refuse_under_rule(disclosure, _CELLS)
    shares = results.type_shares.rename(columns="Type {}".format)
    return worded(_analysis_plots.stacked(ax, shares, "Class"), labels)


MIXTURE_PLOTS = {plot.__name__: plot for plot in (plot_means, plot_type_shares)}
