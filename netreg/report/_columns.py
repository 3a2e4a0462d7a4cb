"""Several results side by side, one column each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netreg.report._content import Block, Content
from netreg.report._format import label, number

_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Profile:
    """What a table says of a fit besides its coefficients. `levels` counts each term's."""

    estimator: str
    outcome: str
    formula: str
    nobs: int
    levels: Mapping[str, int] = field(default_factory=dict)
    rsquared: float = np.nan
    rsquared_adj: float = np.nan
    covariance: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Column:
    """`coefficients` has the columns b, se and p. `components` are a decomposition's rows and
    facts, and `errors` the standard errors of any of them."""

    name: str
    profile: Profile
    coefficients: pd.DataFrame
    components: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    method: Mapping[str, Any] = field(default_factory=dict)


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


class _Rows:
    def __init__(self, digits: int, labels: Mapping[str, str]) -> None:
        self.digits, self.labels = digits, labels
        self.keys: list[tuple[str, str]] = []
        self.values: list[Sequence[Any]] = []
        self.text: list[list[str]] = []
        self.rules: list[int] = []

    def rule(self) -> None:
        if self.text:
            self.rules.append(len(self.text))

    def add(
        self, name: Any, values: Sequence[Any], kind: str = "", marks: Sequence[str] = ()
    ) -> None:
        """A row, unless every value is None."""
        if all(value is None for value in values):
            return
        shown = label(self.labels.get(name, name))
        cells = [label(number(value, self.digits)) for value in values]
        cells = [cell + mark for cell, mark in zip(cells, marks or [""] * len(cells))]
        self.keys.append((shown, kind))
        self.values.append(values)
        if kind == "std err":
            shown, cells = "", [cell and f"({cell})" for cell in cells]
        self.text.append([shown, *cells])

    def add_each(self, mappings: Sequence[Mapping[str, Any]]) -> None:
        for name in _merged(mappings):
            self.add(name, [mapping.get(name) for mapping in mappings])


def side_by_side(
    columns: Sequence[Column],
    order: Sequence[str],
    drop_omitted: bool,
    stars: bool,
    digits: int,
    labels: Mapping[str, str],
) -> Content:
    rows, profiles = _Rows(digits, labels), [column.profile for column in columns]
    rows.add("Outcome", [labels.get(p.outcome, p.outcome) for p in profiles])
    rows.add("Estimator", [p.estimator for p in profiles])
    rows.rule()
    tables = [column.coefficients.to_dict("index") for column in columns]
    names = _union([order, *([] if drop_omitted else tables)])
    for name in names:
        found = [table.get(name, {}) for table in tables]
        marks = ["*" * sum(stars and c.get("p", 1) < level for level in _STARS) for c in found]
        rows.add(name, [c.get("b") for c in found], "coef", marks)
        rows.add(name, [c.get("se") for c in found], "std err")
    rows.rule()
    for term in _union(p.levels for p in profiles):
        rows.add(f"{labels.get(term, term)} effects", [term in p.levels for p in profiles])
    rows.add("Standard errors", [p.covariance or None for p in profiles])
    rows.rule()
    rows.add("Observations", [p.nobs for p in profiles])
    rows.add_each([{f"Levels of {name}": n for name, n in p.levels.items()} for p in profiles])
    rows.add("R-squared", [None if np.isnan(p.rsquared) else p.rsquared for p in profiles])
    rows.add_each([p.facts for p in profiles])
    rows.rule()
    for name in _merged(column.components for column in columns):
        rows.add(name, [column.components.get(name) for column in columns])
        rows.add(name, [column.errors.get(name) for column in columns], "std err")
    rows.add_each([column.method for column in columns])

    header = [label(column.name) for column in columns]
    frame = pd.DataFrame(rows.values, pd.MultiIndex.from_tuples(rows.keys), header, dtype=object)
    notes = []
    if any(kind == "std err" for _, kind in rows.keys):
        notes.append("Standard errors are under the estimates.")
        if stars and names:
            notes[0] += " * p < 0.1, ** p < 0.05, *** p < 0.01."
    rules = [at for at in rows.rules if at < len(rows.text)]
    return Content("", [Block(frame, ["", *header], rows.text, rules=rules, centred=True)], notes)
