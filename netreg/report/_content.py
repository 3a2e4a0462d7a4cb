"""What a summary says, apart from how it is printed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from netreg._quantities import Quantity
from netreg.report._counts import Backing, Recorded
from netreg.report._format import label

# The second part of a stacked row's key: a coefficient, another estimate, or the error of either.
COEFFICIENT, ESTIMATE, ERROR = "coef", "", "std err"
Sets = Mapping[Any, Sequence[str]]


def each_its_own(keys: Iterable[Any]) -> dict[Any, list[str]]:
    """For `Block.rests_on`: each key rests on the set of rows that has its name."""
    return {key: [label(key)] for key in keys}


@dataclass(frozen=True)
class Block:
    """One table of values.

    Attributes
    ----------
    frame, title
    is_facts
        Whether it is a list of facts, which has one column and no heading.
    is_stacked
        Whether its keys are pairs, whose second part marks a row of standard errors.
    is_shown
        If not, it is only there for `as_frame`, whose layout never changes.
    digits
        Its decimals, if not the usual four.
    rules
        The keys of the rows that open a section.
    on_screen
        The keys of rows and columns that a manuscript leaves out, unless the user asks for them.
    rests_on
        For the key of a row or a column: the sets of rows, besides the whole sample, on which its
        figures rest. A rule of disclosure masks them if any of those sets is too small.
    gives_back
        Likewise, the sets whose figures could be worked out from its own.
    stars
        The marks of significance of each cell.
    """

    frame: pd.DataFrame
    title: str = ""
    is_facts: bool = False
    is_stacked: bool = False
    is_shown: bool = True
    digits: int | None = None
    rules: Sequence[Any] = ()
    on_screen: Sequence[Any] = ()
    rests_on: Sets = field(default_factory=dict)
    gives_back: Sets = field(default_factory=dict)
    stars: np.ndarray | None = None

    @classmethod
    def of_estimates(
        cls, values: pd.DataFrame, errors: pd.DataFrame | None, title: str = "", **more: Any
    ) -> "Block":
        """With a row of any `errors` under each row of `values`."""
        if errors is None:
            return cls(values, title, **more)
        below = errors.reindex(index=values.index, columns=values.columns)
        parts = {ESTIMATE: values.astype(object), ERROR: below.astype(object)}
        frame = pd.concat(parts).swaplevel()
        frame = frame.iloc[np.arange(len(frame)).reshape(2, -1).T.ravel()]
        return cls(frame, title, is_stacked=True, **more)

    @classmethod
    def of_facts(cls, facts: Mapping[str, Any], title: str = "", **more: Any) -> "Block":
        frame = pd.DataFrame({"value": pd.Series(facts, dtype=object)})
        return cls(frame, title, is_facts=True, **more)

    @property
    def keys(self) -> list[Any]:
        """Of each row. A row of errors has that of its estimate."""
        return list(self.frame.index.get_level_values(0) if self.is_stacked else self.frame.index)

    @property
    def kinds(self) -> list[str]:
        index = self.frame.index
        return list(index.get_level_values(1)) if self.is_stacked else [ESTIMATE] * len(index)


@dataclass(frozen=True)
class Content:
    """The tables of one summary.

    Attributes
    ----------
    title, blocks
    notes
        Those that are a `Doubt` mark their figures.
    main
        The number of the block that `as_frame` gives.
    backing
        What the figures rest on, for a rule of disclosure.
    names_ids
        Whether the rows are single workers or firms.
    dropped
        The number of rows dropped for each reason, which the first note will give.
    quantities
        Those whose labels the tables and notes may hold.
    rule
        The thresholds of the rule of disclosure that the figures have passed, if any.
    """

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    main: int = -1
    backing: Backing = field(default_factory=Recorded)
    names_ids: bool = False
    dropped: Mapping[str, int] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()
    rule: Mapping[str, Any] | None = None

    def state(self) -> dict[str, Any]:
        """What a file holds. The backing is left to the result."""

        def plain(item: Any) -> dict[str, Any]:
            return {own.name: getattr(item, own.name) for own in fields(item)}

        state = plain(self) | {"blocks": list(map(plain, self.blocks))}
        return {name: value for name, value in state.items() if name != "backing"}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "Content":
        own: dict[str, Any] = {**state, "blocks": [Block(**block) for block in state["blocks"]]}
        return cls(**own)
