"""What a summary says, apart from how it is printed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
