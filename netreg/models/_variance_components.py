"""The result of a variance decomposition."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, warn
from netreg.design._sample import Sample
from netreg.inference._decomposition import Table
from netreg.inference._parts import RESERVED
from netreg.models._views import UnknownKey
from netreg.report._content import Block, Content, dropped_note, summarize

if TYPE_CHECKING:
    from netreg.report._summary import Summary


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

    def __getitem__(self, component: str) -> float:
        if component not in self.table.index:
            raise UnknownKey(component, self.table.index)
        return float(self.table.iloc[:, -1][component])

    @property
    def shares(self) -> pd.DataFrame:
        """Each part over ``var(y)``, with covariances doubled, so that the parts sum to one."""
        parts = self.table[~self.table.index.str.startswith("corr(")]
        times = np.where(parts.index.str.startswith("cov("), 2.0, 1.0)
        return parts.mul(times, axis=0) / self.table.loc["var(y)"]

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
                f"Negative, as an unbiased estimate of a small variance can be: {'; '.join(negative)}. "
                "It is not clipped, and a correlation that needs it is NaN."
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
        if self.draws:
            shown["mc error"] = self.mc_error
        algorithm = f"projection, {self.draws:,} draws" if self.draws else "exact"
        facts = {"Observations": self.nobs} | self._facts | {"Algorithm": algorithm}
        notes = dropped_note(self.sample.dropped) + self._notes + self._oddities()
        return Content("Variance components", [Block.of_facts(facts), Block.of(shown)], notes)

    def summary(self) -> "Summary":
        """The table with its sample and notes, for text, HTML, LaTeX, Markdown or CSV."""
        return summarize(self._content())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
