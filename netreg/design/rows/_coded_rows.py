"""Everything that a model knows about its rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from netreg._caching import cached_property
from netreg._errors import InputError, suggestion
from netreg._types import Bools, Floats
from netreg.design.formula._traits import ColumnTraits
from netreg.design.rows._input import ModelInput
from netreg.design.rows._layout import Layout
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._terms import Term
from netreg.design.table._time import Clock
from netreg.linalg._border import Border
from netreg.linalg._columns import Columns

# Up to this many rows, pruned copies of the rows and their factorizations are kept for later calls.
# Beyond, they would double the memory of a fit. Only time and memory depend on this.
KEEP_ROWS = 5_000_000


@dataclass(frozen=True)
class CodedRows:
    """The data of the model y = Xβ + Dθ + ε, as checked arrays with no missing value.

    D holds the dummies of the fixed effects. It is never formed: each term keeps the number of the
    level in each row. `build` makes these rows from a table, and `select` prunes them.

    Attributes
    ----------
    endog, endog_name
        The outcome y, of shape (n,), and its name.
    covariates, exog_names
        The covariates X, of shape (n, k), with any dummies kept as codes; and their names.
    terms
        One for each ``fe()`` or ``edge()`` of the formula, in its order.
    weights, time
        Each of shape (n,), or None.
    sample
        Which n rows of the user's table these are, and why the others were dropped.
    source
        That table and the formula, from which further columns and new rows are read.
    """

    endog: Floats
    endog_name: str
    covariates: Columns
    exog_names: tuple[str, ...]
    terms: tuple[Term, ...]
    weights: Floats | None
    time: Floats | None
    sample: Sample
    source: ModelInput
    # The layouts so far, by the names of their terms. `replace` gives a copy that has none.
    _layouts: dict[tuple[str, ...], Layout] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def nobs(self) -> int:
        return len(self.terms[0].codes)

    def _layout_of(self, terms: tuple[Term, ...]) -> Layout:
        names = tuple(term.name for term in terms)
        if names not in self._layouts:  # If two threads get here, both use the first to finish.
            self._layouts.setdefault(names, Layout(terms, self.weights))
        return self._layouts[names]

    @property
    def layout(self) -> Layout:
        """The design of all the terms, whose cells are built only if they are asked for."""
        return self._layout_of(self.terms)

    @property
    def main_layout(self) -> Layout:
        """The design of `main_terms` alone."""
        return self._layout_of(self.main_terms)

    @property
    def border(self) -> Border:
        """All the effects as least squares takes them, with further terms of few levels apart."""
        return self.layout.border(self.main_layout)

    def release(self) -> None:
        """Free the factorizations. They are rebuilt if they are needed again."""
        for layout in list(self._layouts.values()):
            layout.release()

    @cached_property
    def exog(self) -> Floats:
        """X as a dense array, for the calls that need one. Dummies may make it too large."""
        return self.covariates.dense()

    @cached_property
    def index(self) -> pd.Index:
        index = self.source.table.index
        return index if self.nobs == len(index) else index[self.sample.mask]

    @property
    def traits(self) -> ColumnTraits | None:
        traits = self.source.traits
        return traits and traits.of(self.exog_names)

    @property
    def edge(self) -> Term | None:
        return next((term for term in self.terms if term.origin is not None), None)

    @property
    def sides(self) -> tuple[Term, ...]:
        """The terms that make the graph: an edge, or else one for each of the first two
        groupings."""
        if self.edge is not None:
            return (self.edge,)
        ranked = sorted(self.terms, key=lambda term: term.is_intercept)
        by_group = {term.group: term for term in ranked}
        return tuple(by_group[group] for group in dict.fromkeys(t.group for t in self.terms))[:2]

    @property
    def focal(self) -> Term:
        return self.sides[-1]

    @property
    def main_terms(self) -> tuple[Term, ...]:
        """The sides, with their slopes. Any other term is a control."""
        groups = {term.group for term in self.sides}
        return tuple(term for term in self.terms if term.group in groups)

    @property
    def absorbs_intercept(self) -> bool:
        return any(term.is_intercept for term in self.terms)

    def term(self, name: str | None) -> Term:
        """The term of this name, or the focal one."""
        names = [term.name for term in self.terms]
        if name is not None and name not in names:
            raise InputError(
                f"The model has no term {name!r}; it has {names}.{suggestion(name, names)}"
            )
        return self.focal if name is None else self.terms[names.index(name)]

    def column(self, value: Any, role: str) -> pd.Series:
        """A column of the input, or the user's own values, for the rows of the sample."""
        table, value = self.source.table, self.in_order(value)
        positional = not isinstance(value, str | pd.Series) and hasattr(value, "__len__")
        if self.nobs < len(table):
            if positional and len(value) == self.nobs:
                return table.series_of(value).rename(role)
            if isinstance(value, pd.Series) and value.index.equals(self.index):
                return value.reset_index(drop=True).rename(role)
            return table.resolve(value, role)[self.sample.mask].reset_index(drop=True)
        return table.resolve(value, role)

    def periods(self, time: Any = None) -> Floats:
        """Each row's period, as a whole number: by the model's time, or by another column.

        Periods are counted on all the input rows, so those that the sample lacks are gaps.
        """
        source = self.source
        times = self.column(source.time if time is None else time, "time")
        name = source.time if time is None else time if isinstance(time, str) else None
        every = times if name is None else source.seen_table.column(name)
        return Clock.of(every).periods(times)

    def in_order(self, values: Any) -> Any:
        """pandas values on the labels of our rows, in our order. Any others stay as they are."""
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(self.index):
            return values
        if len(values) != self.nobs or not (values.index.is_unique and self.index.is_unique):
            return values
        at = values.index.get_indexer(self.index)
        return values if (at < 0).any() else values.iloc[at]

    def with_values(self, **changes: Any) -> "CodedRows":
        """The same rows, effects and factorization, with another outcome or other covariates."""
        other = replace(self, **changes)
        if other.terms is self.terms and other.weights is self.weights:
            other._layouts.update(self._layouts)
        return other

    def with_main_terms(self, outcome: Floats) -> "CodedRows":
        """The same rows with another outcome, the main terms alone, and no covariates.

        Their `layout` is our `main_layout`, so the two share one factorization.
        """
        terms = self.main_terms
        other = replace(
            self, endog=outcome, covariates=Columns.none(self.nobs), exog_names=(), terms=terms
        )
        other._layouts[tuple(term.name for term in terms)] = self.main_layout
        return other

    def narrowed(self, steps: dict[str, Bools]) -> "CodedRows":
        """The rows that survive every step; `self`, with its factorization, if all do."""
        return self.restricted(narrow(self.sample, steps))

    def restricted(self, sample: Sample) -> "CodedRows":
        """The rows of `sample`, which must be among our own."""
        if sample.nobs == self.nobs:
            return self
        keep = sample.mask[self.sample.mask]
        return replace(
            self,
            endog=self.endog[keep],
            covariates=self.covariates.take(keep),
            terms=tuple(term.take(keep) for term in self.terms),
            weights=None if self.weights is None else self.weights[keep],
            time=None if self.time is None else self.time[keep],
            sample=sample,
        )
