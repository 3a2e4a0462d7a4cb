"""A summary as one table in a workbook or in a Word document. Text is never a formula."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from netreg._extras import import_extra
from netreg.report._content import Content
from netreg.report._format import is_number


@dataclass(frozen=True)
class _Line:
    """`values` has the frame's own for each cell, or None."""

    cells: list[str]
    values: list[Any]
    is_ruled: bool = False
    is_heading: bool = False


def _clean(text: str) -> str:
    """Without the characters that XML forbids."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "\ufffd", str(text))


def _lines(content: Content) -> Iterator[_Line]:
    """The figures first, and then the facts."""
    for block in sorted(content.blocks, key=lambda block: not block.header):
        headings = [cells for cells in ([block.title], list(block.header)) if any(cells)]
        for at, cells in enumerate(headings):
            yield _Line(list(map(_clean, cells)), [None] * len(cells), at == 0, True)
        for at, (row, values) in enumerate(zip(block.rows, block.frame.to_numpy(object))):
            yield _Line(list(map(_clean, row)), [None, *values], at == 0 or at in block.rules)


def _number_format(text: str, value: Any) -> str | None:
    """Excel's, to show a number as this text does. None if it is text."""
    plain = text.strip("()")
    if isinstance(value, str | bool | None) or not is_number(plain):
        return None
    digits, stars = plain.rstrip("*"), plain.count("*")
    decimals = len(digits.partition("e")[0].partition(".")[2])
    shown = ("0" if "e" in digits else "#,##0") + ("." + "0" * decimals) * bool(decimals)
    shown += "E+00" * ("e" in digits) + f'"{"*" * stars}"' * bool(stars)
    return f'"("{shown}")"' if text.startswith("(") else shown


def to_excel(content: Content, path: str | os.PathLike[str]) -> None:
    styles, book = (
        import_extra("openpyxl.styles", "office"),
        import_extra("openpyxl", "office").Workbook(),
    )
    sheet, lines = book.active, list(_lines(content))
    width = max(len(line.cells) for line in lines)
    above = [_Line([_clean(content.title)], [None], is_heading=True)] if content.title else []
    below = [_Line([_clean(note)], [None], at == 0) for at, note in enumerate(content.notes)]
    for row, line in enumerate(above + lines + below, 1):
        for column, (text, value) in enumerate(zip(line.cells, line.values), 1):
            cell = sheet.cell(row, column)
            if (shown := _number_format(text, value)) is not None:
                cell.value, cell.number_format = float(value), shown
            elif text:
                cell.value, cell.data_type, cell.quotePrefix = text, "s", True
            cell.font = styles.Font(bold=line.is_heading)
            cell.alignment = styles.Alignment(horizontal="right" if column > 1 else "left")
        for column in range(width if line.is_ruled else 0):
            sheet.cell(row, column + 1).border = styles.Border(top=styles.Side("thin"))
    for at in range(width):
        longest = max(len(line.cells[at]) for line in lines if len(line.cells) > at)
        sheet.column_dimensions[sheet.cell(1, at + 1).column_letter].width = min(longest + 3, 60)
    book.save(os.path.expanduser(path))


def to_word(content: Content, path: str | os.PathLike[str], caption: str | None) -> None:
    docx, xml = import_extra("docx", "office"), import_extra("docx.oxml", "office")
    document, lines = docx.Document(), list(_lines(content))
    if title := content.title if caption is None else caption:
        document.add_paragraph(_clean(title), "Caption")
    width = max(len(line.cells) for line in lines)
    table = document.add_table(len(lines), width)
    for row, line in zip(table.rows, lines):
        edges = ["top"] * line.is_ruled + ["bottom"] * (line is lines[-1])
        rules = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        for at, (cell, text) in enumerate(zip(row.cells, line.cells + [""] * width)):
            cell.width = docx.shared.Inches(3.6 / (width - 1) if at else 2.4)
            cell.paragraphs[0].add_run(text).bold = line.is_heading
            cell.paragraphs[0].alignment = 2 if at else 0  # right, or left
            # python-docx has no call for the borders of a cell.
            borders = xml.parse_xml(f"<w:tcBorders {xml.ns.nsdecls('w')}>{rules}</w:tcBorders>")
            cell._tc.get_or_add_tcPr().append(borders)
    for note in content.notes:
        document.add_paragraph().add_run(_clean(note)).font.size = docx.shared.Pt(9)
    document.save(os.path.expanduser(path))
