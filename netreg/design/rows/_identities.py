"""Which columns identify the workers and the firms, for a rule of disclosure.

The rule must count people and employers. It takes the two sides of a model for those only where
nothing suggests that they are anything else, and otherwise asks the user.
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from netreg._errors import InputError, collecting
from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.table._ids import encode, encode_ends
from netreg.linalg.matrices._grouping import as_codes, combine, group_count

Named = str | Literal[False]
_TIME_WORDS = re.compile(
    r"(?:^|[\W_])(t|yr|qtr|time|date|wave|period|year|quarter|month|week|day|season|cohort|age)"
    r"s?(?:$|[\W_\d])",
    re.IGNORECASE,
)
# A column is laid out like time if this share of careers and of their steps go through it.
_MOST = 0.8


def _columns_of(term: Term) -> dict[str, tuple[Ints, pd.Index]]:
    """The codes and levels of each of the columns that a term combines."""
    if not isinstance(levels := term.levels, pd.MultiIndex):
        return {term.group: (term.codes, levels)}
    parts = zip(levels.names, levels.codes, levels.levels)
    return {name: (as_codes(codes)[term.codes], own) for name, codes, own in parts}


def is_named_like_time(data: CodedRows, name: str, levels: pd.Index) -> bool:
    """Whether the name of a column, or its values, are those of a time."""
    if name == data.source.time or _TIME_WORDS.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)):
        return True
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex) or levels.inferred_type == "date":
        return True
    return bool(levels.dtype.kind in "iu" and levels.min() >= 1850 and levels.max() <= 2100)


def _follows_time(data: CodedRows, codes: Ints) -> bool:
    """Whether it is a function of the time, as a decade is."""
    if data.time is None:
        return False
    period = pd.factorize(data.time)[0]
    return len(combine(as_codes(period), codes)[1]) == period.max() + 1


def _runs_like_time(codes: Ints, size: int, other: Ints) -> bool:
    """Whether nearly all the levels of `other` pass through several of these, in their order."""
    heads = combine(other, codes)[1]
    order = np.lexsort((codes[heads], other[heads]))
    owner, level = other[heads][order], codes[heads][order]
    seen, repeated = np.bincount(owner), np.bincount(other) > 1
    if not repeated.any() or np.mean(seen[repeated] > 1) <= _MOST:
        return False
    steps = np.diff(level)[np.diff(owner) == 0]
    return bool(np.mean(steps == 1) > _MOST or seen[repeated].mean() > _MOST * size)


def periods_among(data: CodedRows) -> list[str]:
    """The columns of the model's terms that are periods of time, or are laid out like them."""
    columns = {k: v for t in data.terms if t.origin is None for k, v in _columns_of(t).items()}
    finest = max(columns, key=lambda name: len(columns[name][1]), default="")
    return [
        name
        for name, (codes, levels) in columns.items()
        if is_named_like_time(data, name, levels)
        or _follows_time(data, codes)
        or (name != finest and _runs_like_time(codes, len(levels), columns[finest][0]))
    ]


def _plain_sides(data: CodedRows, periods: list[str]) -> list[str] | str:
    """The columns of the workers and of the firms, or else the reason why they are not plain."""
    if len(data.sides) < 2:
        return "The model has only one side"
    sides: list[tuple[str, tuple[Ints, pd.Index]]] = []
    for term in data.sides:
        columns = {k: v for k, v in _columns_of(term).items() if k not in periods}
        if not columns:
            return f"{term.group!r} is the time, or is laid out like it"
        if len(columns) > 1:
            return f"{term.group!r} combines several columns"
        sides += columns.items()
    (worker, (first, people)), (firm, (second, _)) = sorted(sides, key=lambda s: -len(s[1][1]))
    if group_count(first[combine(first, second)[1]], len(people)).max() < 2:
        return f"No {worker!r} is seen with two levels of {firm!r}"
    return [worker, firm]


def id_columns(
    data: CodedRows, worker: Named | None, firm: Named | None, periods: list[str]
) -> tuple[Named, Named]:
    """Those that the user named, and for any other the model's own side, if that is plain."""
    if worker is None or firm is None:
        found = _plain_sides(data, periods)
        if not isinstance(found, str) and (worker == found[1] or firm == found[0]):
            found.reverse()
        if isinstance(found, str):
            raise InputError(
                f"{found}, so the rule of disclosure cannot tell which columns identify the "
                "workers and the firms. Name them, as in disclosure=nr.Disclosure(worker_id="
                "'person', firm_id='employer'). They need not be in the formula."
            )
        return found[0] if worker is None else worker, found[1] if firm is None else firm
    return worker, firm


@dataclass(frozen=True)
class IdCodes:
    """For each row of the user's table, the code of its id; and for an edge, that of both ends.

    The last code stands for a missing id. Such rows count as nobody, and dominate as one.
    """

    ends: tuple[Ints, ...]
    levels: pd.Index

    @classmethod
    def of(cls, data: CodedRows, name: Named) -> "IdCodes":
        table = data.source.table
        if name is False:
            return cls((np.arange(len(table), dtype=np.int32),), pd.RangeIndex(len(table)))
        edge = next((spec for spec in data.source.formula.effects if spec.is_edge), None)
        with collecting():  # The model has warned of its own ids.
            if edge is not None and name in (edge.group, *edge.columns):
                *ends, levels = encode_ends(*map(table.column, edge.columns))
            else:
                *ends, levels = encode(table.column(name))
        return cls(tuple(as_codes(np.where(own < 0, len(levels), own)) for own in ends), levels)
