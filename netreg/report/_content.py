"""What a summary says, apart from how it is printed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg.report._format import label, number


@dataclass(frozen=True)
class Block:
    """One table: its values, and the same as rows of text, each led by its label.

    `header` is empty for a list of facts. A rule is drawn above each row numbered in `rules`.
    """

    frame: pd.DataFrame
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    rules: Sequence[int] = ()
    centred: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str = "", digits: int = 4) -> "Block":
        def cell(column: Any, value: Any) -> str:
            return f"{value:.3f}" if str(column).startswith("P>") else number(value, digits)

        columns = [[cell(name, value) for value in values] for name, values in frame.items()]
        rows = [[label(name), *cells] for name, *cells in zip(frame.index, *columns)]
        return cls(frame, ["", *map(label, frame.columns)], rows, title)

    @classmethod
    def of_estimates(
        cls, values: pd.DataFrame, errors: pd.DataFrame | None, title: str = ""
    ) -> "Block":
        """With any `errors` in parentheses under each row."""
        if errors is None:
            return cls.of(values, title)
        plain, below = cls.of(values, title), errors.reindex(columns=values.columns)
        under = [
            ["", *(f"({number(v)})" if v == v else "" for v in row)] for row in below.to_numpy()
        ]
        frame = pd.concat({"": values.astype(object), "std err": below.astype(object)}).swaplevel()
        frame = frame.iloc[np.arange(len(frame)).reshape(2, -1).T.ravel()]
        rows = [row for pair in zip(plain.rows, under) for row in pair]
        return cls(frame, plain.header, rows, title, centred=True)

    def aligned_with(self, other: "Block") -> "Block":
        """With the other's columns, blank where it lacks them."""
        at = {name: k for k, name in enumerate(self.header)}
        rows = [[row[at[n]] if n in at else "" for n in other.header] for row in self.rows]
        frame = self.frame.astype(object).reindex(columns=other.frame.columns, fill_value="")
        return replace(self, frame=frame, header=other.header, rows=rows)

    @classmethod
    def of_facts(cls, facts: Mapping[str, Any], title: str = "") -> "Block":
        frame = pd.DataFrame({"value": pd.Series(facts, dtype=object)})
        return cls(frame, [], [[label(k), label(number(v))] for k, v in facts.items()], title)


@dataclass(frozen=True)
class Content:
    """`main` numbers the block that stands for the whole as a DataFrame."""

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    main: int = -1


def dropped_note(dropped: Mapping[str, int]) -> list[str]:
    reasons = "; ".join(f"{n:,} {reason}" for reason, n in dropped.items())
    return [f"Rows dropped: {reasons}."] if dropped else []
