"""The counts behind a figure. Rules of disclosure read them, and summaries print them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

# In a table of counts, the heading of the column of movers, and the row for a whole summary.
MOVERS, ALL_FIGURES = "movers", "All figures"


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
        return {label: n for label, n in facts.items() if n is not None}

    def table(self, name: str = ALL_FIGURES) -> pd.DataFrame | None:
        """One row for a rule of disclosure, with the levels of the two sides and any movers.

        It is None if the levels are not known.
        """
        counts = dict(list(self.levels.items())[:2])
        if not counts or any(isinstance(n, str) for n in counts.values()):
            return None
        if self.movers is not None and not isinstance(self.movers, str):
            counts[MOVERS] = self.movers
        return pd.DataFrame([counts], [name])


def dropped_note(dropped: Mapping[str, int | str]) -> list[str]:
    """The note on the rows that were dropped, if there are any."""
    reasons = [f"{n if isinstance(n, str) else format(n, ',')} {why}" for why, n in dropped.items()]
    return [f"Rows dropped: {'; '.join(reasons)}."] if dropped else []
