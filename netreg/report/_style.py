"""Turn the frames of a summary into text: words for keys, decimals, and the marks of doubts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError, check_integer, suggestion
from netreg.report._content import COEFFICIENT, ERROR, Block, Content
from netreg.report._counts import dropped_note
from netreg.report._decimals import formats, in_format, in_full, is_float
from netreg.report._disclosure import MASK
from netreg.report._format import MARKS, Aside, is_p_value, joined, label, number
from netreg.report._sheet import Line, Sheet, Table
from netreg.report._words import Words

DIGITS = 4
WITHHELD = "–"
# How a figure was computed matters to its author, and seldom to a reader.
_ON_SCREEN = ("Algorithm", "Largest leverage", "mc error", "Formula")
# In a table that has one of these columns, a figure that is withheld keeps its test and its set.
_ESTIMATES = (COEFFICIENT, "estimate", "effect")


@dataclass(frozen=True)
class Style:
    """What the user asked of a table. `digits` are its decimals, or the fewest if it `grows`."""

    labels: Mapping[Any, str] | None = None
    digits: int | None = None
    rows: Sequence[Any] | str | None = None
    notes: bool | Sequence[str] = True
    grows: bool = False

    def __post_init__(self) -> None:
        if self.digits is not None:
            check_integer("digits", self.digits, 0, 100)
        own = [self.notes] if isinstance(self.notes, str) else self.notes
        if not isinstance(own, bool) and not all(isinstance(note, str) for note in own):
            raise InputError(f"notes must be True, False or a list of texts; got {own!r}.")

    @property
    def decimals(self) -> int | None:
        """Those that the user has fixed."""
        return None if self.grows else self.digits


def _chosen(block: Block, wanted: Sequence[str], words: Words) -> tuple[Block, set[str]]:
    """Each section of which `wanted` names a row keeps just those rows, in that order."""

    def place(key: Any) -> int:
        names = {label(key), words.row(key)}
        return next((at for at, name in enumerate(wanted) if name in names), -1)

    keys = block.keys
    places = np.array(list(map(place, keys)), int)
    opens = [key in block.rules and kind != ERROR for key, kind in zip(keys, block.kinds)]
    order: list[int] = []
    rules: list[Any] = []
    section = np.cumsum(opens)
    for own in (np.flatnonzero(section == at) for at in np.unique(section)):
        if (named := own[places[own] >= 0]).size:
            own = named[np.argsort(places[named], kind="stable")]
        order, rules = [*order, *own], [*rules, keys[own[0]]]
    frame, stars = block.frame.iloc[order], None if block.stars is None else block.stars[order]
    columns = [name for name in frame if place(name) >= 0 and not block.is_facts]
    if columns and stars is None:  # where many groups are the rows, the components are columns
        frame = frame[sorted(columns, key=place)]
    found = {wanted[at] for at in (*places, *map(place, columns)) if at >= 0}
    return replace(block, frame=frame, stars=stars, rules=rules[1:]), found


def _with_rows(content: Content, wanted: Sequence[str], words: Words) -> Content:
    blocks, found = zip(*(_chosen(block, wanted, words) for block in content.blocks))
    if unknown := [name for name in wanted if name not in set().union(*found)]:
        known = [label(key) for block in content.blocks if block.is_shown for key in block.keys]
        hint = suggestion(unknown[0], known) or f" Its rows are {list(dict.fromkeys(known))}."
        raise InputError(f"The table has no row {unknown[0]!r}.{hint}")
    return replace(content, blocks=blocks)


class _Styler:
    """Writes the blocks of one summary, and notes which of its doubts it has marked."""

    def __init__(self, content: Content, style: Style, words: Words, asked: Sequence[str]) -> None:
        self._style, self._words, self._asked, self._rule = style, words, asked, content.rule
        self.doubts = [note for note in content.notes if isinstance(note, Doubt)]
        self._marks: dict[int, str] = {}

    def mark(self, at: int) -> str:
        turn, which = divmod(len(self._marks), len(MARKS))
        return self._marks.setdefault(at, MARKS[which] * (turn + 1))

    def marked_notes(self) -> list[tuple[Doubt, str]]:
        """Each doubt with its text, which starts with its mark if any figure has that."""
        return [
            (
                doubt,
                joined(self._marks[at] + " " if at in self._marks else "", self._words.note(doubt)),
            )
            for at, doubt in enumerate(self.doubts)
        ]

    def _is_on_screen(self, key: Any, block: Block) -> bool:
        is_asked = "all" in self._asked or {label(key), self._words.row(key)} & set(self._asked)
        return (key in _ON_SCREEN or key in block.on_screen) and not is_asked

    def _text(self, value: Any, specification: str, column: Any, digits: int, is_fact: bool) -> str:
        if not is_float(value):
            return self._words.value(value) if isinstance(value, str) else label(number(value))
        if self._rule is not None and not is_p_value(column):
            full = in_full(value, self._rule["digits"])
            fixed = self._style.decimals
            return full if fixed is None else min(full, in_format(value, f",.{fixed}f"), key=len)
        return number(value, digits) if is_fact else in_format(value, specification)

    def _doubted(self, block: Block) -> tuple[list[str], list[str], np.ndarray, np.ndarray]:
        """The marks of the rows, of the columns and of the cells; and which are withheld."""
        frame, keys, kinds = block.frame, block.keys, np.array(block.kinds)
        has_figure = frame.map(lambda v: is_float(v) or v == MASK).to_numpy(bool)
        of_rows, of_columns = [""] * len(keys), [""] * frame.shape[1]
        of_cells, withheld = np.full(frame.shape, "", object), np.zeros(frame.shape, bool)
        estimates = frame.columns.isin(_ESTIMATES)
        for at, doubt in enumerate(self.doubts):
            rows = np.array([key in doubt.rows for key in keys], bool)
            columns = np.array([key in doubt.rows for key in frame.columns], bool)
            own = np.isin(np.arange(frame.shape[1]), doubt.columns) | (not doubt.columns)
            cells = (rows[:, None] | columns | (not doubt.rows and not block.is_facts)) & own
            if not (cells := cells & has_figure).any():
                continue
            if doubt.withholds:
                withheld |= cells & (estimates | (frame.columns == ERROR) | (not estimates.any()))
            if not doubt.rows:
                columns = cells.any(axis=0) & (estimates | (not estimates.any()))
            elif doubt.columns:
                of_cells[cells & (kinds != ERROR)[:, None]] += self.mark(at)
                continue
            for j in np.flatnonzero(columns):
                of_columns[j] += self.mark(at)
            for i in np.flatnonzero(rows):
                of_rows[i] += self.mark(at)
        return of_rows, of_columns, of_cells, withheld

    def table(self, block: Block) -> Table:
        frame, words, style = block.frame, self._words, self._style
        digits = (block.digits or DIGITS) if style.digits is None else style.digits
        wanted, lines = formats(block, digits, style.decimals is None), []
        of_rows, of_columns, of_cells, withheld = self._doubted(block)
        for i, (key, kind, row) in enumerate(zip(block.keys, block.kinds, frame.to_numpy(object))):
            cells, values = [], [None if hide else v for v, hide in zip(row, withheld[i])]
            for j, (value, column) in enumerate(zip(row, frame.columns)):
                text = self._text(value, wanted[i, j], column, digits, block.is_facts)
                if key == "Decomposition":
                    text = words.estimator(text)
                if kind == ERROR:
                    is_blank = withheld[i, j] or text in ("", "nan")
                    text = "" if is_blank else text if text == MASK else f"({text})"
                elif withheld[i, j]:
                    text = WITHHELD
                elif block.stars is not None:
                    text = joined(text, "*" * block.stars[i, j])
                cells.append(joined(label(text), of_cells[i, j]))
            if kind != ERROR or any(cells):
                name = "" if kind == ERROR else joined(words.row(key), of_rows[i])
                is_ruled = key in block.rules and kind != ERROR and i > 0
                on_screen = self._is_on_screen(key, block)
                lines.append(Line(name, cells, values, is_ruled, kind == ERROR, on_screen))
        title = words.row(block.title)
        if block.is_facts:
            return Table(title, [], lines)
        keeps_names = COEFFICIENT in frame  # which are those of statsmodels
        header = [
            joined("Std. error" if name == ERROR and not keeps_names else words.heading(name), mark)
            for name, mark in zip(frame.columns, of_columns)
        ]
        technical = [j for j, name in enumerate(frame) if self._is_on_screen(name, block)]
        return Table(title, header, lines, block.is_stacked, technical)


def styled(content: Content, style: Style) -> tuple[Sheet, pd.DataFrame]:
    """The text of a summary, and its main table as a frame."""
    words, rows = Words(style.labels, content.quantities), style.rows
    asked = list(map(label, [rows] if isinstance(rows, str) else () if rows is None else rows))
    if wanted := [name for name in asked if name != "all"]:
        content = _with_rows(content, wanted, words)
    styler = _Styler(content, style, words, asked)
    tables = [styler.table(block) for block in content.blocks if block.is_shown]
    last = len(content.notes) - (0 if content.rule is None else content.rule["legends"])
    notes = [note for note in content.notes[:last] if not isinstance(note, Doubt)]
    notes = [
        n if isinstance(n, Aside) else words.note(n)
        for n in (*dropped_note(content.dropped), *notes)
    ]
    if any(line.is_attached for table in tables for line in table.lines):
        notes.insert(0, "Std. errors are in parentheses.")
    if style.notes is not True:  # A doubt and the legend of a rule stay, whatever the user asks.
        notes = [style.notes] if isinstance(style.notes, str) else list(style.notes or ())
    doubts = styler.marked_notes()
    notes += [text for doubt, text in doubts if not doubt.withholds] + list(content.notes[last:])
    leads = [text for doubt, text in doubts if doubt.withholds]
    sheet = Sheet(words.text(content.title), tables, notes, leads)
    return sheet, content.blocks[content.main].frame
