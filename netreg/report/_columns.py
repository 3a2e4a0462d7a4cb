"""Several results side by side, one column each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._quantities import Quantity
from netreg.report._content import Block, Content
from netreg.report._counts import Counts
from netreg.report._format import label
from netreg.report._words import Words

_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Profile:
    """What a table says of a fit besides its coefficients. `levels` counts each term's."""

    estimator: str
    outcome: str
    formula: str
    nobs: int
    levels: Mapping[str, Any] = field(default_factory=dict)
    rsquared: float = np.nan
    rsquared_adj: float = np.nan
    covariance: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Column:
    """`coefficients` has the columns b, se and p. `components` are a decomposition's rows and
    facts, and `errors` the standard errors of any of them. `quantities` says what the rows are."""

    name: str
    profile: Profile
    coefficients: pd.DataFrame
    components: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)
    method: Mapping[str, Any] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()


def _union(names: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(name for some in names for name in some))


def _merged(orders: Iterable[Iterable[Any]]) -> list[Any]:
    """All names, with each new one just after its predecessor in its own list."""
    merged: list[Any] = []
    for order in orders:
        at = len(merged)
        for name in order:
            if name not in merged:
                merged.insert(at, name)
            at = merged.index(name) + 1
    return merged


def _shared_names(lists: Sequence[Sequence[Any]], words: Words) -> list[dict[Any, Any]]:
    """For each list of terms, the name of the row that each goes to.

    Terms of different columns share a row if they are one term, or have one label. The row takes
    the first of their names that has a label, or else the first. Two terms of one column never do.
    """
    names = sorted(_union(lists), key=lambda name: not words.has_label(name))
    spelt: dict[tuple[str, ...], Any] = {}
    worded: dict[tuple[str, ...], Any] = {}
    shared = {}
    for name in names:
        first = spelt.setdefault(Words(None).identity(name), name)
        shared[name] = worded.setdefault(words.identity(first), first)
    found = []
    for own in lists:
        targets = [shared[name] for name in own]
        found.append({n: to if targets.count(to) == 1 else n for n, to in zip(own, targets)})
    return found


def _aligned(
    columns: Sequence[Column], order: Sequence[str], words: Words
) -> tuple[list[Column], list[str]]:
    """The columns and the `order` of the coefficients, under the names of their rows."""
    names = _shared_names([list(column.coefficients.index) for column in columns], words)
    terms = _shared_names([list(column.profile.levels) for column in columns], words)
    aligned = []
    for column, own, term in zip(columns, names, terms):
        levels = {term[name]: n for name, n in column.profile.levels.items()}
        profile, table = replace(column.profile, levels=levels), column.coefficients.rename(own)
        aligned.append(replace(column, profile=profile, coefficients=table))
    return aligned, [next(own[name] for own in names if name in own) for name in order]


class _Rows:
    def __init__(self, labels: Mapping[str, str], quantities: Sequence[Quantity]) -> None:
        self.labels, self.words = labels, Words(labels, quantities)
        self.keys: list[tuple[str, str]] = []
        self.values: list[Sequence[Any]] = []
        self.text: list[list[str]] = []
        self.rules: list[int] = []

    def rule(self) -> None:
        if self.text:
            self.rules.append(len(self.text))

    def add(
        self,
        name: Any,
        values: Sequence[Any],
        kind: str = "",
        marks: Sequence[str] = (),
        shown: str | None = None,
    ) -> None:
        """A row, unless every value is None. Its cells have only their `marks` so far."""
        if all(value is None for value in values):
            return
        self.keys.append((str(label(self.labels.get(name, name))), kind))
        self.values.append(values)
        self.text.append([shown or self.words.row(name), *(marks or [""] * len(values))])

    def add_each(self, mappings: Sequence[Mapping[str, Any]]) -> None:
        for name in _merged(mappings):
            self.add(name, [mapping.get(name) for mapping in mappings])


def side_by_side(
    columns: Sequence[Column],
    order: Sequence[str],
    drop_omitted: bool,
    stars: bool,
    labels: Mapping[str, str],
) -> Content:
    columns, order = _aligned(columns, order, Words(labels))
    profiles = [column.profile for column in columns]
    rows = _Rows(labels, [quantity for column in columns for quantity in column.quantities])
    rows.add("Outcome", [labels.get(p.outcome, p.outcome) or None for p in profiles])
    rows.add("Estimator", [p.estimator or None for p in profiles])
    rows.rule()
    tables = [column.coefficients.to_dict("index") for column in columns]
    names = _union([order, *([] if drop_omitted else tables)])
    for name in names:
        found = [table.get(name, {}) for table in tables]
        marks = ["*" * sum(stars and c.get("p", 1) < level for level in _STARS) for c in found]
        rows.add(name, [c.get("b") for c in found], "coef", marks)
        rows.add(name, [c.get("se") for c in found], "std err")
    rows.rule()
    for term in _union(p.levels for p in profiles if p.estimator):
        present = [term in p.levels if p.estimator else None for p in profiles]
        shown = rows.words.quantity(Quantity.effects(term))
        rows.add(f"{labels.get(term, term)} effects", present, shown=shown)
    rows.add("Standard errors", [p.covariance or None for p in profiles])
    rows.rule()
    rows.add("Observations", [p.nobs for p in profiles])
    rows.add_each([Counts(levels=p.levels).facts() for p in profiles])
    rows.add("R-squared", [None if np.isnan(p.rsquared) else p.rsquared for p in profiles])
    rows.add_each([p.facts for p in profiles])
    rows.rule()
    for name in _merged(column.components for column in columns):
        rows.add(name, [column.components.get(name) for column in columns])
        rows.add(name, [column.errors.get(name) for column in columns], "std err")
    rows.rule()
    rows.add_each([column.method for column in columns])
    header = [label(column.name) for column in columns]
    keys = pd.MultiIndex.from_tuples(rows.keys)
    frame = pd.DataFrame(rows.values, keys, list(map(str, header)), dtype=object)
    notes = []
    if any(kind == "std err" for _, kind in rows.keys):
        notes.append("Standard errors are under the estimates.")
        if stars and names:
            notes[0] += " * p < 0.1, ** p < 0.05, *** p < 0.01."
    rules = sorted({at for at in rows.rules if at < len(rows.text)})
    block = Block(frame, ["", *header], rows.text, rules=rules, centred=True, by_column=True)
    return Content("", [block], notes)
