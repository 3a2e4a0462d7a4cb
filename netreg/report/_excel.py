"""A summary as a workbook, in which numbers are numbers and text is never a formula."""

import io
import os
from collections.abc import Iterator
from typing import Any

from netreg._extras import import_extra
from netreg.report._files import replacing
from netreg.report._format import MARKS, is_number, printable
from netreg.report._sheet import Line, Sheet


def _lines(sheet: Sheet) -> Iterator[tuple[Line, bool]]:
    """The figures first, and then the facts; each with whether it is a heading."""
    for table in sorted(sheet.tables, key=lambda table: not table.header):
        headings = [Line(table.title, [], [])] if table.title else []
        headings += [Line("", table.header, [None] * len(table.header))] if table.header else []
        for at, line in enumerate([*headings, *table.lines]):
            is_ruled = at in (0, len(headings)) or line.is_ruled
            yield Line(line.name, line.cells, line.values, is_ruled), at < len(headings)


def _number_format(text: str, value: Any) -> str | None:
    """Excel's, to show a number as this text does. None if it is text."""
    digits = text.strip("()").rstrip("*" + MARKS)
    if isinstance(value, str | bool | None) or not is_number(digits):
        return None
    decimals, marks = (
        len(digits.partition("e")[0].partition(".")[2]),
        text.strip("()")[len(digits) :],
    )
    shown = ("0" if "e" in digits else "#,##0") + ("." + "0" * decimals) * bool(decimals)
    shown += "E+00" * ("e" in digits) + f'"{marks}"' * bool(marks)
    return f'"("{shown}")"' if text.startswith("(") else shown


def to_excel(sheet: Sheet, path: str | os.PathLike[str]) -> None:
    styles = import_extra("openpyxl.styles", "office")
    book = import_extra("openpyxl", "office").Workbook()
    page, lines = book.active, list(_lines(sheet))
    rows = [[line.name, *line.cells] for line, _ in lines]
    width = max(map(len, rows))
    above = [(Line(sheet.title, [], []), True)] if sheet.title else []
    below = [
        (Line(note, [], [], at == 0), False) for at, note in enumerate([*sheet.leads, *sheet.notes])
    ]
    for row, (line, is_heading) in enumerate(above + lines + below, 1):
        cells = zip([line.name, *line.cells], [None, *line.values])
        for column, (text, value) in enumerate(cells, 1):
            cell = page.cell(row, column)
            if value is not None and (shown := _number_format(text, value)) is not None:
                cell.value, cell.number_format = float(value), shown
            elif text:
                cell.value, cell.data_type, cell.quotePrefix = printable(str(text)), "s", True
            cell.font = styles.Font(bold=is_heading)
            cell.alignment = styles.Alignment(horizontal="right" if column > 1 else "left")
        for column in range(width if line.is_ruled else 0):
            page.cell(row, column + 1).border = styles.Border(top=styles.Side("thin"))
    for at in range(width):
        longest = max(len(cells[at]) for cells in rows if len(cells) > at)
        page.column_dimensions[page.cell(1, at + 1).column_letter].width = min(longest + 3, 60)
    book.save(whole := io.BytesIO())
    with replacing(path) as file:
        file.write(whole.getbuffer())
