"""Lay a summary out for a page, the same way for LaTeX and for Word.

A wide table is cut into runs of columns, and tables that can share their columns share a grid.
Widths are counted in characters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from netreg.report._format import joined
from netreg.report._sheet import Line, Sheet, Table, broken

# A label and a heading are broken over lines after so many characters, and a longer fact is a note.
LABEL, HEADING, _FACT = 44, 11, 40
# The space between two columns, and what a narrow page holds in the smallest type that is used.
GAP, ROOM = 2, 90


def width_of(text: str, limit: int) -> float:
    """A capital is about half as wide again as another character."""
    return max(len(line) + 0.5 * sum(map(str.isupper, line)) for line in broken(text, limit))


def _widths(table: Table) -> list[float]:
    own = [max((width_of(line.name, LABEL) for line in table.lines), default=0)]
    for j, heading in enumerate(table.header):
        texts = [heading, *(line.cells[j] for line in table.lines)]
        own.append(max(width_of(text, limit_of(text)) for text in texts))
    return [width + GAP for width in own]


def limit_of(cell: str) -> int:
    """An interval stays on one line, and a sentence gets more room than a heading."""
    return len(cell) if cell.startswith("[") else HEADING if len(cell) < _FACT else _FACT


@dataclass(frozen=True)
class Grid:
    """Tables that share their columns, and any facts, which span those columns."""

    tables: Sequence[Table]

    @property
    def widths(self) -> list[float]:
        """Of the labels and of each column."""
        headed = [_widths(table) for table in self.tables if table.header]
        facts = [line for table in self.tables if not table.header for line in table.lines]
        widths = [max(own) for own in zip_longest(*headed, fillvalue=0)] if headed else [0.0, 0.0]
        widths[0] = max([widths[0], *(width_of(line.name, LABEL) + GAP for line in facts)])
        lacking = max((len(line.cells[0]) + GAP for line in facts), default=0) - sum(widths[1:])
        return widths[:1] + [width + max(lacking, 0) / (len(widths) - 1) for width in widths[1:]]

    @property
    def centred(self) -> bool:
        return any(table.centred for table in self.tables) or not self.tables[0].header

    @property
    def height(self) -> int:
        return sum(head_height(table) + sum(map(height_of, table.lines)) for table in self.tables)


def height_of(line: Line) -> int:
    cells = (len(broken(cell, limit_of(cell))) for cell in line.cells)
    return max(len(broken(line.name, LABEL)), *cells)


def head_height(table: Table) -> int:
    headings = (len(broken(text, limit_of(text))) for text in table.header)
    return 1 + bool(table.title) + max(headings, default=0)


def _beside_errors(table: Table) -> Table:
    """A label of two lines goes on beside the standard errors, so that no gap precedes those."""
    lines = list(table.lines)
    for at, (line, below) in enumerate(zip(table.lines, table.lines[1:])):
        if below.is_attached and not below.name and len(parts := broken(line.name, LABEL)) == 2:
            lines[at : at + 2] = replace(line, name=parts[0]), replace(below, name=parts[1])
    return replace(table, lines=lines)


def laid_out(sheet: Sheet) -> tuple[list[Grid], list[str]]:
    """The grids from the top down, and the notes."""
    grids: list[Grid] = []
    sheet, notes = sheet.for_manuscript(), []
    for table in map(_beside_errors, sheet.tables):
        if not table.header:
            long = [line for line in table.lines if len(line.cells[0]) > _FACT]
            notes += [joined(line.name, ": ", line.cells[0], ".") for line in long]
            table = replace(table, lines=[line for line in table.lines if line not in long])
        for own in table.panels(_widths(table), ROOM) if table.lines else ():
            shared = Grid([*grids[-1].tables, own]) if grids else None
            if shared and sum(shared.widths) <= ROOM:
                grids[-1] = shared
            else:
                grids.append(Grid([own]))
    return grids, [*notes, *sheet.notes]


def in_pages(grids: Sequence[Grid], height: int, of_notes: int) -> list[list[Grid]]:
    """Cut after so many lines, with the headings repeated, and room for the notes at the end."""
    total = sum(grid.height for grid in grids) + of_notes
    if total <= height:
        return [list(grids)]
    height = min(height, -(-total // -(-total // (height - 4))) + 4)  # pages of even length
    pages: list[list[Grid]] = [[]]
    used = 0
    for grid in grids:
        tables: list[Table] = []
        for table in grid.tables:
            lines: list[Line] = []
            rest = head_height(table) + sum(map(height_of, table.lines))
            for line in table.lines:
                is_whole = not lines and used and rest <= height < used + rest
                if is_whole or (used >= height and not line.is_attached):
                    tables += [replace(table, lines=lines)] if lines else []
                    pages[-1] += [Grid(tables)] if tables else []
                    pages.append([])
                    tables, lines, used = [], [], 0
                used += height_of(line) + (0 if lines else head_height(table))
                lines.append(replace(line, is_ruled=line.is_ruled and bool(lines)))
            tables.append(replace(table, lines=lines))
        pages[-1].append(Grid(tables))
    return pages
