"""Decompositions side by side: by group, window, lag, or share of movers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_choice
from netreg._lookups import fresh
from netreg._quantities import OUTCOME, Kind, Quantity
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds
from netreg.report import _analysis_plots
from netreg.report._content import ERROR, Block, Content, each_its_own
from netreg.report._counts import Counts
from netreg.report._disclosure import Disclosure
from netreg.report._late import summarize
from netreg.report._style import Style
from netreg.report._words import Words
from netreg.results._analysis import Analysis, read_errors
from netreg.results._figures import sets_behind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary

# A summary shows at most so many groups, and says so.
_SHOWN = 60
# Up to so many groups, or periods, are the columns of a table. More are its rows.
_FEW, _FEW_PERIODS = 8, 12
_BETWEEN, _OF_SAMPLE = "Between groups", "Share of the sample"


def _wide(values: pd.Series) -> pd.DataFrame:
    groups, components = (values.index.get_level_values(at).unique() for at in (0, 1))
    return values.unstack().reindex(index=groups, columns=components).rename_axis(columns=None)


@public
class GroupedComponents(Analysis):
    """What `components_by`, `rolling_components` and `autocovariance` give.

    `table` has the rows ``(group, component)``, and a column for each estimator.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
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
        rows = self.between.index
        return self._frame("between errors")["bse"].reindex(rows)

    @fresh
    def counts(self) -> pd.DataFrame:
        """By group: its rows, their weight, and the levels of each side behind its figures. With
        target weights, the weight is their sum."""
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
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table with its sample and notes.

        Parameters
        ----------
        errors : bool, optional
            True computes the standard errors and shows them, and False leaves them out. By default
            they are shown if you have read `bse` or loaded a file, except for `attrition`.
        labels, digits, rows, notes, disclosure
            As in `Results.summary`.

        Returns
        -------
        Summary
        """
        tables = self._tables(read_errors(errors, self._shows_errors))
        return summarize(self._content(tables), Style(labels, digits, rows, notes), disclosure)

    @property
    def _shows_errors(self) -> bool:
        return self._bse_was_read or self._came_whole

    def _blocks(self) -> list[Block]:
        return self._tables(self._shows_errors)

    @property
    def _sets(self) -> dict[str, Any]:
        """Totals would give back a masked group, and so would the part between the groups."""
        groups = each_its_own(self.counts.index)
        every = [name for own in groups.values() for name in own]
        sets = sets_behind(self._quantities, self._counts.levels)
        totals = dict.fromkeys(self._counts.facts(), every) if "between" in self._frames else {}
        gives_back = sets["gives_back"] | dict.fromkeys((_BETWEEN, _OF_SAMPLE), every)
        return {"rests_on": sets["rests_on"] | groups, "gives_back": gives_back, "totals": totals}

    def _head(self) -> list[Block]:
        facts, totals = self._counts.facts() | self._facts, self._sets["totals"]
        return [Block.of_facts(facts, rests_on=totals, on_screen=["Standard errors"])]

    def _by_group(self, **more: Any) -> dict[str, Any]:
        return {name: self._sets[name] for name in ("rests_on", "gives_back")} | more

    def _sizes(self) -> pd.DataFrame:
        """By group, the rows that a paper's table has under its estimates."""
        counts = self.counts
        levels = counts.drop(columns=["rows", "weight", "movers"], errors="ignore")
        sizes = pd.DataFrame(
            [
                Counts(counts["rows"].iloc[at], levels.iloc[at].to_dict(), own).facts()
                for at, own in enumerate(counts.get("movers", [None] * len(counts)))
            ],
            counts.index,
        ).astype(object)
        if "weight" in counts:
            sizes[_OF_SAMPLE] = counts["weight"] / counts["weight"].sum()
        return sizes

    def _tables(self, with_errors: bool) -> list[Block]:
        wide, title = _wide(self.table.iloc[:, -1]), "Leave-out estimates"
        is_few = len(wide) <= (_FEW_PERIODS if self._names.get("periods") else _FEW)
        if len(wide) > _SHOWN:
            title += f", of the {_SHOWN} largest of {len(wide):,} groups; .table has all"
            wide = wide[wide.index.isin(self.counts["rows"].nlargest(_SHOWN).index)]
        errors = _wide(self._errors()).reindex(wide.index) if with_errors else None
        sizes = self._sizes().loc[wide.index]
        if "between" in self._frames:
            between = self.between.iloc[:, -1].reindex(wide.columns).astype(object)
            between = between.where(wide.columns.isin(self.between.index), "")
            wide = pd.concat([wide, between.to_frame(_BETWEEN).T])
            if errors is not None:
                errors = pd.concat([errors, self._between_errors().to_frame(_BETWEEN).T])
        plain = Block.of_estimates(wide, errors, **self._by_group(is_shown=False))
        sizes = sizes.astype(object).reindex(wide.index, fill_value="")
        if not is_few:
            values = pd.concat([wide.astype(object), sizes[["Observations"]]], axis=1)
            return [
                plain,
                Block.of_estimates(values, errors, title, **self._by_group(rules=[_BETWEEN])),
            ]
        shares = self._shares(wide)
        values = pd.concat([wide.astype(object), shares, sizes], axis=1).T
        rules = [*shares.columns[:1], "Observations"]
        errors = None if errors is None else errors.T
        return [plain, Block.of_estimates(values, errors, title, **self._by_group(rules=rules))]

    def _shares(self, wide: pd.DataFrame) -> pd.DataFrame:
        """Of each group's variance: that of each set of effects, and twice their covariance."""
        total, shares = Quantity.var(OUTCOME).label, {}
        for own in self._quantities if total in wide else ():
            if own.is_of_effects and own.kind in (Kind.VARIANCE, Kind.COVARIANCE):
                times = 1 + (own.kind is Kind.COVARIANCE)
                shares[own.share.label] = (
                    times * wide[own.label].astype(float) / wide[total].astype(float)
                )
        found = pd.DataFrame(shares, wide.index, dtype=object)
        found.loc[found.index.isin([_BETWEEN]), :] = ""  # That variance may be near zero.
        return found

    def _content(self, tables: Sequence[Block] | None = None) -> Content:
        content = super()._content(tables)
        return replace(content, quantities=[own for q in self._quantities for own in (q, q.share)])

    def _plotted(self, components: str | Sequence[str] | None) -> list[str]:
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
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the leave-out estimates by group, with their intervals.

        Parameters
        ----------
        components : str or list of str, optional
            The variances of the effects and their covariance by default.
        alpha : float
            One minus the coverage.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        names = self._plotted(components)
        values, half = _wide(self.table.iloc[:, -1]), _wide(self._errors()) * critical_value(alpha)
        values, half = self._released(disclosure, values[names], half[names], **self._by_group())
        values = values.dropna(how="all") if disclosure else values
        words = Words(labels, self._quantities)
        x, unit = words.text(str(self.counts.index.name)), f"Estimate and {1 - alpha:.0%} interval"
        values, half = (own.rename(columns=words.row) for own in (values, half))
        if not pd.api.types.is_numeric_dtype(values.index) or set(values.index) & set(labels or ()):
            values, half = (own.rename(words.row) for own in (values, half))
        return _analysis_plots.profiles(
            ax, values, half, x, unit, True, bool(self._names.get("periods"))
        )


@public
class Attrition(GroupedComponents):
    """What `attrition` gives. `table` has the rows ``(share, component)``, as means over the
    repeats, and `bse` is the mean of their standard errors.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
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
        table = self.table
        if with_errors:
            table["std err"] = self._errors()
        tables = {name: table.xs(name, level=1) for name in self._names["plot"]}
        plain = Block(next(iter(tables.values())), **self._by_group(is_shown=False))
        return [plain] + [
            Block.of_estimates(
                own.iloc[:, :3],
                own[[ERROR]].set_axis(own.columns[2:3], axis=1) if with_errors else None,
                name,
                **self._by_group(),
            )
            for name, own in tables.items()
        ]

    def plot(
        self,
        components: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot one component by each estimator, against the share of movers kept.

        Parameters
        ----------
        components : str, optional
            The variance of the focal effects by default.
        alpha : float
            The bars span all but this share of the repeats, if these are normal.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        name = self._plotted(components)[0]
        values, spread = (frame.xs(name, level=1) for frame in (self.table, self.spread))
        half, words = spread * critical_value(alpha), Words(labels, self._quantities)
        values, half = self._released(disclosure, values, half, **self._by_group())
        values, half = (own.rename(columns=words.heading) for own in (values, half))
        return _analysis_plots.profiles(ax, values, half, "Share of movers kept", words.row(name))
