"""League tables: the effects of single levels, by rank."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_integer
from netreg.report import _analysis_plots
from netreg.report._canvas import worded
from netreg.report._content import Block
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.report._format import label
from netreg.report._late import summarize
from netreg.report._style import Style
from netreg.results._analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary

# The name of a column of the data, or values on the ids of the levels.
ByLevel: TypeAlias = str | pd.Series
_RANK_BOUNDS = ["rank_lower", "rank_upper"]


@public
class RankedEffects(Analysis):
    """What `ranked_effects` gives. `table` is as `effect_table`, with each level's `rank` from the
    top.

    Parameters
    ----------
    *args, lookup, **kwargs
        Internal: a result's methods make these.
    """

    # The columns of `table` that a summary lacks.
    _unprinted: tuple[str, ...] = ("mc_error", "component")

    def __init__(
        self, *args: Any, lookup: Callable[[str], pd.Series] | None = None, **kwargs: Any
    ) -> None:
        """`lookup` gives a column of the data by level."""
        super().__init__(*args, **kwargs)
        self._lookup = lookup

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_lookup": None}

    def _by_level(self, given: ByLevel) -> pd.Series:
        if isinstance(given, str):
            if self._lookup is None:
                raise InputError(
                    f"A saved table has no column {given!r} of the data. Pass a Series on the ids "
                    f"of {self._names['term']!r}."
                )
            given = self._lookup(given)
        ids = self.table.index
        if (
            not isinstance(given, pd.Series)
            or not given.index.is_unique
            or not ids.isin(given.index).any()
        ):
            raise InputError(
                f"A further column must be a name, or a Series on the ids of "
                f"{self._names['term']!r}, which look like {ids[:3].tolist()}."
            )
        return given.reindex(ids).rename(given.name or "group")

    def league(
        self,
        top: int | None = 10,
        bottom: int = 10,
        *,
        columns: ByLevel | Sequence[ByLevel] = (),
        within: ByLevel | None = None,
    ) -> pd.DataFrame:
        """The first and the last rows of `table` by rank.

        Parameters
        ----------
        top, bottom : int
            How many of each. ``top=None`` gives all the levels.
        columns : str, Series, or a list of them
            Further columns, such as the department: names in the data, or Series on the ids.
        within : str or Series, optional
            Rank within these groups, and give the first and the last of each. The ranks then have
            no intervals.

        Returns
        -------
        DataFrame
        """
        check_integer("top", len(self.table) if top is None else top, 0)
        check_integer("bottom", bottom, 0)
        wanted = [columns] if isinstance(columns, str | pd.Series) else list(columns)
        further = list(map(self._by_level, wanted if within is None else [within, *wanted]))
        table = self.table
        if clashes := [own.name for own in further if own.name in table]:
            raise InputError(f"The table has a column {clashes[0]!r} of its own. Rename yours.")
        table = pd.concat([*{own.name: own for own in further}.values(), table], axis=1)
        order, size = ["rank"], table["rank"].count()
        if within is not None:
            groups = table.groupby(further[0].name, observed=True, dropna=False)["rank"]
            table = table.assign(rank=groups.rank(method="first").astype(table["rank"].dtype))
            table = table.drop(columns=_RANK_BOUNDS, errors="ignore")
            order, size = [further[0].name, "rank"], groups.transform("count")
        if top is not None:
            table = table[(table["rank"] <= top) | (table["rank"] > size - bottom)]
        return table.sort_values(order)

    def _league_block(self, top: int | None, bottom: int, columns: Any, within: Any) -> Block:
        league = self.league(top, bottom, columns=columns, within=within)
        title = f"The first {top} and the last {bottom}" + " of each group" * (within is not None)
        if within is None:
            starts = league["rank"].astype(float).diff() > 1
        else:
            starts = league.iloc[:, 0].map(label) != league.iloc[:, 0].map(label).shift()
        league = league.drop(columns=list(self._unprinted), errors="ignore")
        for name in league.columns.difference(self.table.columns, sort=False):
            if league[name].dtype.kind != "f":  # A code or a year is no count, and has no comma.
                league[name] = (
                    league[name].map(lambda v: "" if pd.isna(v) else label(v)).astype(object)
                )
        title *= len(league) < len(self.table)
        return Block(league, title, rules=list(league.index[starts.to_numpy(bool)]))

    def _blocks(self) -> list[Block]:
        return [self._league_block(10, 10, (), None)]

    def summary(
        self,
        *,
        top: int | None = 10,
        bottom: int = 10,
        columns: ByLevel | Sequence[ByLevel] = (),
        within: ByLevel | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The league table with its sample and notes, for any format.

        Parameters
        ----------
        top, bottom, columns, within
            As in `league`.
        labels, digits, rows, notes, disclosure
            As in `Results.summary`. Every rule of disclosure refuses a table of single levels.

        Returns
        -------
        Summary
        """
        content = self._content([self._league_block(top, bottom, columns, within)])
        return summarize(content, Style(labels, digits, rows, notes), disclosure)

    def plot(
        self,
        top: int = 15,
        bottom: int = 15,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the `league` table, with its intervals.

        Parameters
        ----------
        top, bottom : int
            As in `league`.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "single workers or firms")
        league, names = self.league(top, bottom), self._names
        kind = "Shrunken effect" if isinstance(self, Shrinkage) else "Effect"
        unit = f"{kind} of {names['term']}, with {1 - names['alpha']:.0%} interval"
        gap = top if len(league) < len(self.table) else len(league)
        return worded(
            _analysis_plots.forest(ax, league[["effect", "lower", "upper"]], unit, gap), labels
        )


@public
class Shrinkage(RankedEffects):
    """What `shrink` gives.

    `table` has, by level: the shrunken `effect`, its `lower` and `upper` bounds, its `rank` from
    the top with `rank_lower` and `rank_upper`, the posterior `std err`, the `raw` effect, the
    `prior_mean`, and the number of rows (`nobs`).

    Parameters
    ----------
    *args, lookup, **kwargs
        Internal: a result's methods make these.
    """

    _unprinted = ("std err", "prior_mean")

    @property
    def prior_variance(self) -> float:
        """The variance of the effects around the prior's regression."""
        return float(self._facts["Prior variance"])
