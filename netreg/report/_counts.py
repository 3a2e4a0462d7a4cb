"""The counts behind a figure. Rules of disclosure read them, and summaries print them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import pandas as pd

from netreg._errors import InputError
from netreg.report._format import label

# In a tally, the name of the set of all the rows.
ALL_FIGURES = "All figures"
# What identifies the workers or the firms: a column; False if the data have none; or None if the
# user has not said.
IdColumn: TypeAlias = str | Literal[False] | None


@dataclass(frozen=True)
class Counts:
    """How much data a figure rests on. What is not known is None or empty.

    Attributes
    ----------
    rows
        The number of observations.
    levels
        The number of distinct levels of each term, with the two sides first. In a file that was
        saved under a rule of disclosure, a small count is text such as ``"<15"``.
    movers
        The number of levels of the first side that are seen with several of the second.
    dropped
        The number of input rows that were dropped, for each reason.
    """

    rows: int | None = None
    levels: Mapping[str, int | str] = field(default_factory=dict)
    movers: int | str | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)

    def facts(self) -> dict[str, int | str]:
        """The lines for the head of a summary."""
        levels = {f"Levels of {name}": n for name, n in self.levels.items()}
        facts = {"Observations": self.rows, **levels, "Movers": self.movers}
        return {key: n for key, n in facts.items() if n is not None}

    def as_sets(self) -> pd.DataFrame:
        """One row, with the levels of the two sides and any movers."""
        counts = dict(list(self.levels.items())[:2])
        return pd.DataFrame([counts | {"movers": self.movers}], [ALL_FIGURES])


@dataclass(frozen=True)
class Tally:
    """The workers and firms behind each of some named sets of rows.

    Attributes
    ----------
    worker, firm
        The columns that were counted.
    table
        By set: its `workers`, `firms` and, where figures rest on them, `movers`. `share` is the
        largest share of its rows or of their weight that one worker or firm has. `is_id` says that
        its name identifies one of them.
    periods
        The terms of the model that are periods of time, whose number is no secret.
    """

    worker: IdColumn
    firm: IdColumn
    table: pd.DataFrame
    periods: Sequence[str] = ()

    @classmethod
    def of(
        cls, worker: IdColumn, firm: IdColumn, table: pd.DataFrame, periods: Sequence[str] = ()
    ) -> "Tally":
        """Where several sets have one name, the least favourable figure of each kind stands."""
        table = table.reindex(columns=["workers", "firms", "movers", "share", "is_id"])
        table = table.astype(float).set_axis(pd.Index(list(map(label, table.index)), object))
        sets = table.groupby(level=0, sort=False)
        return cls(worker, firm, sets.min().iloc[:, :3].join(sets.max().iloc[:, 3:]), periods)

    def is_of(self, worker: IdColumn, firm: IdColumn) -> bool:
        return worker in (None, self.worker) and firm in (None, self.firm)


class Backing(ABC):
    """What the figures of a result rest on. It is counted only when a rule asks for that."""

    @abstractmethod
    def tally(self, worker: IdColumn, firm: IdColumn) -> Tally | None:
        """None if the counts are not known. It raises `InputError` if the ids are not plain."""

    def singles(self, terms: Collection[str]) -> dict[str, bool]:
        """The sets that hold one level of any of these terms, and whether each name is its id."""
        return {}

    def without_coefficients(self) -> "Backing":
        """Counting the rows behind each coefficient takes too long to do for every file."""
        return self

    def recorded(self) -> "Recorded":
        """The counts for the usual ids, without any rows: what a file holds."""
        try:
            return Recorded(self.tally(None, None))
        except InputError as error:
            return Recorded(refusal=str(error))


@dataclass(frozen=True)
class Recorded(Backing):
    """Counts whose rows are gone. Unless they are `plain`, the user must confirm their ids."""

    counted: Tally | None = None
    refusal: str = ""
    plain: bool = True

    def tally(self, worker: IdColumn, firm: IdColumn) -> Tally | None:
        if self.refusal or (self.counted is not None and not self.counted.is_of(worker, firm)):
            raise InputError(
                "This result no longer has its rows, and was not counted by those ids. "
                f"{self.refusal + ' ' if self.refusal else ''}Apply the rule to the fit itself."
            )
        return self.counted if self.plain or None not in (worker, firm) else None

    def singles(self, terms: Collection[str]) -> dict[str, bool]:
        if self.counted is None or not terms:
            return {}
        table = self.counted.table
        return (table["is_id"] != 0)[table[["workers", "firms"]].eq(1).any(axis=1)].to_dict()

    def recorded(self) -> "Recorded":
        return self

    @classmethod
    def of_levels(cls, counts: pd.DataFrame | None) -> "Recorded":
        """From sets × the levels of two terms and any movers, with no word on what they are."""
        sides = [] if counts is None else [name for name in counts if name != "movers"]
        if counts is None or len(sides) < 2:
            return cls()
        table = counts.rename(columns=dict(zip(sides, ("workers", "firms"))))
        table = table.apply(pd.to_numeric, errors="coerce")
        return cls(Tally.of(sides[0], sides[1], table), plain=False)


def dropped_note(dropped: Mapping[str, int | str]) -> list[str]:
    """The note on the rows that were dropped, if there are any."""
    reasons = [f"{n if isinstance(n, str) else format(n, ',')} {why}" for why, n in dropped.items()]
    return [f"Rows dropped: {'; '.join(reasons)}."] if dropped else []
