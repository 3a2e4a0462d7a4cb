"""Several results side by side, one column each."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError
from netreg._quantities import Quantity
from netreg.report._content import COEFFICIENT, ERROR, Block, Content
from netreg.report._counts import Counts
from netreg.report._format import Answer, label
from netreg.report._words import Words, factors_of, stem_of

_STARS = (0.1, 0.05, 0.01)
# Rows that a manuscript leaves out, since the labels of the components say as much.
_TECHNICAL = ("Weighting",)


@dataclass(frozen=True)
class Profile:
    """What a table says of a fit besides its coefficients. `levels` counts each term's.

    `lacks` names those of its terms that get no effects, `dummies` the columns whose levels it has
    as covariates, and `regressors` the terms whose estimated effects are covariates.
    """

    estimator: str
    outcome: str
    formula: str
    nobs: int
    levels: Mapping[str, Any] = field(default_factory=dict)
    rsquared: float = np.nan
    rsquared_adj: float = np.nan
    covariance: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)
    lacks: Sequence[str] = ()
    dummies: Sequence[str] = ()
    regressors: Sequence[str] = ()

    def has_effects(self, term: str) -> str:
        """Those of a firm, say, are absorbed by those of each firm and year."""
        if term in self.regressors:
            return "regressor"
        own = [name for name in (*self.levels, *self.dummies) if name not in self.lacks]
        parts = set(term.split(":"))
        if any(parts == set(name.split(":")) for name in own):
            return Answer("yes")
        return "absorbed" if any(parts < set(name.split(":")) for name in own) else Answer("no")


def dummies_among(names: Iterable[Any]) -> list[str]:
    """The columns that have dummies of their own among these covariates."""
    stems = (stem_of(str(name)) for name in names if len(factors_of(str(name))) == 1)
    return list(dict.fromkeys(filter(None, stems)))


@dataclass(frozen=True)
class Column:
    """One result.

    Attributes
    ----------
    name, profile
    coefficients
        With the columns b, se and p.
    components, printed
        A decomposition's rows under their keys; and as a reader sees them, where a row says so if
        it does not count observations. Both have the columns b and se.
    method
        How that decomposition was made.
    quantities, doubts
        What its rows are, and the warnings about the column's figures.
    """

    name: str
    profile: Profile
    coefficients: pd.DataFrame
    components: pd.DataFrame = field(default_factory=pd.DataFrame)
    printed: pd.DataFrame = field(default_factory=pd.DataFrame)
    method: Mapping[str, Any] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()
    doubts: Sequence[Doubt] = ()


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
    """Collects the rows of the table, in sections."""

    def __init__(self) -> None:
        self.keys: list[tuple[Any, str]] = []
        self.values: list[Sequence[Any]] = []
        self.stars: list[Sequence[int]] = []
        self.rules: list[Any] = []
        self._opens = False

    def rule(self) -> None:
        self._opens = True

    def add(
        self, name: Any, values: Sequence[Any], kind: str = "", stars: Sequence[int] = ()
    ) -> None:
        """A row, unless every value is None."""
        if any(value is not None for value in values):
            self.rules += [name] * self._opens
            self.keys.append((name, kind))
            self.values.append(values)
            self.stars.append(stars or [0] * len(values))
            self._opens = False

    def add_each(self, mappings: Sequence[Mapping[str, Any]]) -> None:
        for name in _merged(mappings):
            self.add(name, [mapping.get(name) for mapping in mappings])

    def add_estimates(
        self,
        tables: Sequence[pd.DataFrame],
        names: Iterable[Any],
        kind: str = "",
        stars: bool = False,
    ) -> None:
        by_name = [table.to_dict("index") for table in tables]
        for name in names:
            found = [table.get(name, {}) for table in by_name]
            marks = [sum(stars and cell.get("p", 1) < level for level in _STARS) for cell in found]
            self.add(name, [cell.get("b") for cell in found], kind, marks)
            self.add(name, [cell.get("se") for cell in found], ERROR)

    def block(self, header: Sequence[Any], **more: Any) -> Block:
        frame = pd.DataFrame(
            self.values, pd.MultiIndex.from_tuples(self.keys), header, dtype=object
        )
        return Block(frame, is_stacked=True, rules=self.rules, stars=np.array(self.stars), **more)


def _folded(columns: Sequence[Column], fold: Sequence[str]) -> dict[str, list[Any]]:
    """For each term that is to be folded, the coefficients that it has."""

    def stems(name: Any) -> set[str]:
        return {(stem_of(own) or own).replace(" ", "") for own in factors_of(str(name))}

    names, found = _union(column.coefficients.index for column in columns), {}
    for term in fold:
        wanted = stems(
            ":".join(re.sub(r"^[Ci]\(([^,()]+).*\)$", r"\1", own) for own in factors_of(term))
        )
        found[term] = [name for name in names if stems(name) == wanted]
        if not found[term]:
            known = list(dict.fromkeys(":".join(sorted(stems(name))) for name in names))
            raise InputError(f"fold names {term!r}, which no result has. Their terms are {known}.")
    return found


def _doubts(columns: Sequence[Column]) -> list[Doubt]:
    """Each once, with the columns that it is about."""
    about: dict[tuple[str, tuple[Any, ...], bool], list[int]] = {}
    for at, column in enumerate(columns):
        for doubt in column.doubts:
            about.setdefault((str(doubt), doubt.rows, doubt.withholds), []).append(at)
    return [Doubt(*own, at) for own, at in about.items()]


def side_by_side(
    columns: Sequence[Column],
    order: Sequence[str],
    drop_omitted: bool,
    stars: bool,
    labels: Mapping[str, str],
    fold: Sequence[str] = (),
) -> Content:
    columns, order = _aligned(columns, order, Words(labels))
    profiles, tables = [c.profile for c in columns], [c.coefficients for c in columns]
    folded, terms = _folded(columns, fold), _union(p.levels for p in profiles if p.estimator)
    hidden = {name for own in folded.values() for name in own}
    names = [
        n
        for n in _union([order, *([] if drop_omitted else (t.index for t in tables))])
        if n not in hidden
    ]
    effects = {term: Quantity.effects(term) for term in terms}

    def rows_with(components: Sequence[pd.DataFrame], term_key: Callable[[str], str]) -> _Rows:
        rows = _Rows()
        rows.add("Outcome", [labels.get(p.outcome, p.outcome) or None for p in profiles])
        rows.add("Estimator", [p.estimator or None for p in profiles])
        rows.rule()
        rows.add_estimates(tables, names, COEFFICIENT, stars)
        rows.rule()
        for term in terms:
            rows.add(
                term_key(term), [p.has_effects(term) if p.estimator else None for p in profiles]
            )
        for term, own in folded.items():
            if not (set(dummies_among(own)) & set(terms)):  # or else the row of effects says so
                has = [
                    t.index.isin(own).any() if p.estimator else None
                    for t, p in zip(tables, profiles)
                ]
                rows.add(term, has)
        rows.add("Standard errors", [p.covariance or None for p in profiles])
        rows.rule()
        rows.add("Observations", [p.nobs for p in profiles])
        rows.add_each([Counts(levels=p.levels).facts() for p in profiles])
        rows.add("R-squared", [None if np.isnan(p.rsquared) else p.rsquared for p in profiles])
        rows.add_each([p.facts for p in profiles])
        rows.rule()
        rows.add_estimates(components, _merged(own.index for own in components))
        rows.rule()
        rows.add_each([column.method for column in columns])
        return rows

    header, printed = [label(column.name) for column in columns], [c.printed for c in columns]
    shown = rows_with(printed, lambda term: effects[term].label).block(header, on_screen=_TECHNICAL)
    # Columns that count alike keep the keys of their own tables.
    weightings = {frozenset(q.weighting for q in c.quantities) for c in columns if len(c.printed)}
    components = printed if len(weightings) > 1 else [column.components for column in columns]
    plain = rows_with(components, lambda term: f"{labels.get(term, term)} effects")
    plain.keys = [(str(label(labels.get(name, name))), kind) for name, kind in plain.keys]
    return Content(
        "",
        [shown, plain.block(list(map(str, header)), is_shown=False)],
        ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * bool(stars and names) + list(_doubts(columns)),
        quantities=[*effects.values(), *(q for column in columns for q in column.quantities)],
    )
