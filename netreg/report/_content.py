"""What a summary says, apart from how it is printed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._quantities import Quantity
from netreg.report._format import label


@dataclass(frozen=True)
class Block:
    """One table: its values, and once it is styled the same as rows of text, led by their labels.

    `header` is empty for a list of facts. A rule is drawn above each row numbered in `rules`. If it
    is `centred`, the keys are pairs whose second part marks a row of errors. `counts` has the
    levels behind each row, or if `by_column` behind each column.
    """

    frame: pd.DataFrame
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    rules: Sequence[int] = ()
    centred: bool = False
    digits: int | None = None
    counts: pd.DataFrame | None = None
    by_column: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str = "", digits: int | None = None) -> "Block":
        rows = [[label(key), *[""] * frame.shape[1]] for key in frame.index]
        return cls(frame, ["", *map(label, frame.columns)], rows, title, digits=digits)

    @classmethod
    def of_estimates(
        cls, values: pd.DataFrame, errors: pd.DataFrame | None, title: str = ""
    ) -> "Block":
        """With any `errors` in parentheses under each row."""
        if errors is None:
            return cls.of(values, title)
        below = errors.reindex(columns=values.columns)
        frame = pd.concat({"": values.astype(object), "std err": below.astype(object)}).swaplevel()
        frame = frame.iloc[np.arange(len(frame)).reshape(2, -1).T.ravel()]
        return replace(cls.of(frame, title), centred=True)

    @classmethod
    def of_facts(cls, facts: Mapping[str, Any], title: str = "") -> "Block":
        frame = pd.DataFrame({"value": pd.Series(facts, dtype=object)})
        return cls(frame, [], [[label(key), ""] for key in facts], title)


@dataclass(frozen=True)
class Content:
    """`main` numbers the block that stands for the whole as a DataFrame. `counts` has one row,
    of the levels behind every figure. `names_ids` says that rows are single workers or firms.
    `dropped` counts the rows dropped for each reason, which the first note will give. `quantities`
    are those whose labels the tables and notes may hold."""

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    main: int = -1
    counts: pd.DataFrame | None = None
    names_ids: bool = False
    dropped: Mapping[str, int] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()
