"""A summary as text in rows and columns, which every format prints in its own way."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from netreg.report._format import Aside, Latex


@dataclass(frozen=True)
class Line:
    """A label and its cells, with the value behind each cell.

    A line that `is_attached` holds the standard errors of the one above, and never leaves it.
    """

    name: str
    cells: Sequence[str]
    values: Sequence[Any]
    is_ruled: bool = False
    is_attached: bool = False
    on_screen: bool = False


@dataclass(frozen=True)
class Table:
    """A list of facts has no `header`. `on_screen` numbers the columns that a manuscript lacks."""

    title: str
    header: Sequence[str]
    lines: Sequence[Line]
    centred: bool = False
    on_screen: Sequence[int] = ()

    def columns(self, at: Sequence[int]) -> "Table":
        """Without the lines that are empty in these columns. A rule passes to the next line."""
        lines, is_ruled = [], False
        for line in self.lines:
            cells, values = [line.cells[j] for j in at], [line.values[j] for j in at]
            is_ruled |= line.is_ruled
            if any(cells) or (line.is_ruled and not any(line.cells)):
                lines.append(replace(line, cells=cells, values=values, is_ruled=is_ruled))
                is_ruled = False
        return replace(self, header=[self.header[j] for j in at], lines=lines, on_screen=())

    def widths(self, measure: Callable[[str], float], heading: int | None = None) -> list[float]:
        """Of the labels, and of each column. A heading may be broken after so many characters."""
        found = [max((measure(line.name) for line in self.lines), default=0)]
        for j, text in enumerate(self.header or [""]):
            own = [text] if heading is None else broken(text, heading)
            found.append(max(map(measure, [*own, *(line.cells[j] for line in self.lines)])))
        return found

    def panels(self, widths: Sequence[float], room: float) -> list["Table"]:
        """The table, cut into as few runs of columns as fit in the `room`, each with the labels."""
        n = len(self.header)
        for parts in range(1, n + 1):
            size = -(-n // parts)
            runs = [range(start, min(start + size, n)) for start in range(0, n, size)]
            if size == 1 or all(
                widths[0] + sum(widths[j + 1] for j in run) <= room for run in runs
            ):
                first, *rest = map(self.columns, runs)
                return [first, *(replace(own, title="") for own in rest)]
        return [self]


@dataclass(frozen=True)
class Sheet:
    """The `leads` are notes so grave that a screen shows them first."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str]
    leads: Sequence[str] = ()

    def for_manuscript(self) -> "Sheet":
        """The figures first and then the facts, without what only a screen needs."""
        tables = []
        for table in sorted(self.tables, key=lambda table: not table.header):
            if table.on_screen:
                table = table.columns(
                    [j for j in range(len(table.header)) if j not in table.on_screen]
                )
            lines: list[Line] = []
            is_ruled = False
            for line in table.lines:
                is_ruled |= line.is_ruled
                if not line.on_screen and (any(line.cells) or not line.is_attached):
                    lines.append(replace(line, is_ruled=is_ruled and bool(lines)))
                    is_ruled = False
            if lines and lines[0].cells:
                tables.append(replace(table, lines=lines))
        return Sheet(
            self.title, tables, [*self.leads, *(n for n in self.notes if not isinstance(n, Aside))]
        )


def broken(text: str, width: int) -> list[str]:
    """The lines of a label or a heading. Words and LaTeX are never broken."""
    if isinstance(text, Latex) or len(text) <= width:
        return [text]
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]
