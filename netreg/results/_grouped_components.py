"""Decompositions side by side: by group, window, lag, or share of movers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_choice
from netreg._lookups import fresh
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds
from netreg.report import _analysis_plots
from netreg.report._content import Block
from netreg.report._disclosure import Disclosure
from netreg.report._late import summarize
from netreg.report._words import Words
from netreg.results._analysis import Analysis, read_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary

# A summary shows at most so many groups, and says so.
_SHOWN = 60
_BETWEEN = "Between groups"


def _wide(values: pd.Series) -> pd.DataFrame:
    groups, components = (values.index.get_level_values(at).unique() for at in (0, 1))
    return values.unstack().reindex(index=groups, columns=components).rename_axis(columns=None)


@public
class GroupedComponents(Analysis):
    """What `components_by`, `rolling_components` and `autocovariance` give.

    `table` has the rows ``(group, component)``, and a column for each estimator.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
        Internal: a result's methods make these.
    """

    # Whether the user has read `bse`, after which a summary shows standard errors by default.
    _bse_was_read = False

    @fresh
    def between(self) -> pd.DataFrame:
        """For `components_by`, the variances and covariances of the groups' means. With the groups'
        own, weighted by `counts`, they add up to the whole decomposition."""
        if "between" not in self._frames:
            raise InputError("Only components_by has a part between the groups.")
        return self._frame("between")

    @fresh
    def between_bse(self) -> pd.Series:
        """Standard errors of the last column of `between`."""
        self._bse_was_read = True
        return self._between_errors()

    def _between_errors(self) -> pd.Series:
        return self._frame("between errors")["bse"].reindex(self.between.index)

    @fresh
    def counts(self) -> pd.DataFrame:
        """By group: its rows, their weight, and the levels of each side behind its figures."""
        return self._frame("counts")

    @fresh
    def mc_error(self) -> pd.Series:
        """The standard deviation that random draws add to the last column; zero when exact."""
        return self._frame("random")["mc_error"]

    @fresh
    def bse(self) -> pd.Series:
        """Standard errors of the last column, computed when first asked for. NaN for rows that are
        not corrected."""
        self._bse_was_read = True
        return self._errors()

    def _errors(self) -> pd.Series:
        return self._frame("errors")["bse"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.
        """
        return symmetric_bounds(self.table.iloc[:, -1], self._errors(), critical_value(alpha))

    def summary(
        self,
        *,
        errors: bool | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table with its sample and notes.

        Parameters
        ----------
        errors : bool, optional
            True computes the standard errors and shows them, and False leaves them out. By default
            they are shown if you have read `bse` or loaded a file, except for `attrition`.
        labels, digits, disclosure
            As in `Analysis.summary`.

        Returns
        -------
        Summary
        """
        tables = self._tables(read_errors(errors, self._shows_errors))
        return summarize(self._content(tables), labels, digits, disclosure)

    @property
    def _shows_errors(self) -> bool:
        return self._bse_was_read or self._came_whole

    def _blocks(self) -> list[Block]:
        return self._tables(self._shows_errors)

    def _tables(self, with_errors: bool) -> list[Block]:
        wide = _wide(self.table.iloc[:, -1])
        title = "Leave-out estimates"
        if len(wide) > _SHOWN:
            title += f", of the {_SHOWN} largest of {len(wide):,} groups; .table has all"
            wide = wide[wide.index.isin(self.counts["rows"].nlargest(_SHOWN).index)]
        errors, counts = (
            _wide(self._errors()).reindex(wide.index) if with_errors else None,
            self._behind(wide.index),
        )
        if "between" in self._frames:
            between = self.between.iloc[:, -1].reindex(wide.columns).astype(object)
            between = between.where(wide.columns.isin(self.between.index), "")
            wide = pd.concat([wide, between.to_frame(_BETWEEN).T])
            if errors is not None:
                errors = pd.concat([errors, self._between_errors().to_frame(_BETWEEN).T])
            counts = pd.concat([counts, self._behind(self.counts.index).min().to_frame(_BETWEEN).T])
        return [replace(Block.of_estimates(wide, errors, title), counts=counts)]

    def _behind(self, groups: pd.Index) -> pd.DataFrame:
        return self.counts.drop(columns=["rows", "weight"], errors="ignore").loc[groups]

    def _shown(self, components: str | Sequence[str] | None) -> list[str]:
        known = list(self.table.index.get_level_values(1).unique())
        names = [components] if isinstance(components, str) else components or self._names["plot"]
        for name in names:
            check_choice("A component", name, known)
        return list(names)

    def plot(
        self,
        components: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the leave-out estimates by group, with their intervals.

        Parameters
        ----------
        components : str or list of str, optional
            The variances of the effects and their covariance by default.
        alpha : float
            One minus the coverage.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        names = self._shown(components)
        values, half = _wide(self.table.iloc[:, -1]), _wide(self._errors()) * critical_value(alpha)
        unit = f"Estimate and {1 - alpha:.0%} interval"
        words = Words(None, self._quantities)
        values, half = (own.rename(columns=words.row) for own in (values[names], half))
        return _analysis_plots.profiles(ax, values, half, str(values.index.name), unit)


@public
class Attrition(GroupedComponents):
    """What `attrition` gives. `table` has the rows ``(share, component)``, as means over the
    repeats, and `bse` is the mean of their standard errors.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
        Internal: a result's methods make these.
    """

    @fresh
    def spread(self) -> pd.DataFrame:
        """The standard deviation of each figure of `table` over the repeats."""
        return self._frame("spread")

    @property
    def _shows_errors(self) -> bool:
        return False

    def _tables(self, with_errors: bool) -> list[Block]:
        counts, table = self._behind(self.counts.index), self.table
        if with_errors:
            table["std err"] = self._errors()
        tables = {name: table.xs(name, level=1) for name in self._names["plot"]}
        return [replace(Block.of(own, name), counts=counts) for name, own in tables.items()]

    def plot(
        self,
        components: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot one component by each estimator, against the share of movers kept.

        Parameters
        ----------
        components : str, optional
            The variance of the focal effects by default.
        alpha : float
            The bars span all but this share of the repeats, if these are normal.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        name = self._shown(components)[0]
        values, spread = (frame.xs(name, level=1) for frame in (self.table, self.spread))
        half = spread * critical_value(alpha)
        words = Words(None, self._quantities)
        values, half = (own.rename(columns=words.heading) for own in (values, half))
        return _analysis_plots.profiles(ax, values, half, "Share of movers kept", words.row(name))
