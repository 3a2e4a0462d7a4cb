"""A summary as a Word document, with columns as wide as their contents."""

import io
import os
from collections.abc import Iterator, Sequence
from typing import Any

from netreg._extras import import_extra
from netreg.report._files import replacing
from netreg.report._format import printable
from netreg.report._manuscript import Grid, laid_out
from netreg.report._sheet import Line, Sheet

# In points: the width of the text, with margins of an inch; the usual size of the type; and the
# width of a character as a share of that size.
_ROOM, _SIZE, _CHARACTER = 468, 10.0, 0.53
# What a column needs besides, in points.
_PAD = 4
_FONT = "Times New Roman"
# A table of up to so many lines is kept on one page.
_PAGE = 46
_LEFT, _CENTRE, _RIGHT = 0, 1, 2


def _lines(grid: Grid) -> Iterator[tuple[Line, str]]:
    """Each line, and whether it is a title, a heading, a fact or a row."""
    for table in grid.tables:
        head = [(Line(table.title, [], []), "title")] if table.title else []
        head += [(Line("", table.header, []), "heading")] if table.header else []
        body = [(line, "row" if table.header else "fact") for line in table.lines]
        for at, (line, kind) in enumerate(head + body):
            is_ruled = at == 0 or (at == len(head) and bool(table.header)) or line.is_ruled
            yield Line(line.name, line.cells, [], is_ruled, line.is_attached), kind


def _write(paragraph: Any, text: str, size: float, keeps: bool, italic: bool = False) -> None:
    points = import_extra("docx.shared", "office").Pt
    run = paragraph.add_run(printable(str(text)))
    run.font.size, run.font.name, run.italic = points(size), _FONT, italic
    style = paragraph.paragraph_format
    style.space_before = style.space_after = points(1)
    style.line_spacing, style.keep_with_next = 1, keeps


def _add_table(document: Any, grid: Grid, size: float, is_whole: bool) -> None:
    docx, xml = import_extra("docx", "office"), import_extra("docx.oxml", "office")

    def element(name: str, inner: str = "") -> Any:
        """python-docx has no call for borders, or for how a row meets the end of a page."""
        return xml.parse_xml(f"<w:{name} {xml.ns.nsdecls('w')}>{inner}</w:{name}>")

    lines = list(_lines(grid))
    widths = [docx.shared.Pt(width * size * _CHARACTER + _PAD) for width in grid.widths]
    table = document.add_table(0, len(widths))
    table.autofit, table.alignment = False, _CENTRE
    for column, width in zip(table.columns, widths):
        column.width = width
    n_headings = next(at for at, (_, kind) in enumerate(lines) if kind in ("row", "fact"))
    for at, (line, kind) in enumerate(lines):
        row, is_last = table.add_row(), at == len(lines) - 1
        cells: Sequence[Any] = row.cells
        if kind in ("title", "fact"):
            cells = [*cells[: kind == "fact"], cells[kind == "fact"].merge(cells[-1])]
        own = row._tr.get_or_add_trPr()
        own.extend(map(element, ["cantSplit", *["tblHeader"] * (at < n_headings)]))
        keeps = (
            is_whole
            or kind in ("title", "heading")
            or (not is_last and lines[at + 1][0].is_attached)
        )
        edges = ["top"] * line.is_ruled + ["bottom"] * is_last
        rules = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        for number, (cell, text) in enumerate(
            zip(cells, [line.name, *line.cells, *[""] * len(widths)])
        ):
            _write(cell.paragraphs[0], text, size, keeps, kind == "title")
            is_centred = grid.centred or (kind == "fact" and len(widths) > 2)
            cell.paragraphs[0].alignment = (
                _LEFT if not number else _CENTRE if is_centred else _RIGHT
            )
            cell._tc.get_or_add_tcPr().append(element("tcBorders", rules))
            if kind == "heading":
                cell.vertical_alignment = docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _with_own_headings(grid: Grid) -> list[Grid]:
    """Word repeats a table's first headings on each page, so a long one must have no others."""
    starts = [at for at, table in enumerate(grid.tables) if at and table.header]
    ends = [0, *(starts if grid.height > _PAGE else ()), len(grid.tables)]
    return [Grid(grid.tables[start:stop]) for start, stop in zip(ends, ends[1:])]


def to_word(sheet: Sheet, path: str | os.PathLike[str], caption: str | None) -> None:
    docx = import_extra("docx", "office")
    document, (grids, notes) = docx.Document(), laid_out(sheet)
    grids = [own for grid in grids for own in _with_own_headings(grid)]
    section = document.sections[0]
    section.left_margin = section.right_margin = docx.shared.Inches(1)
    if title := sheet.title if caption is None else caption:
        paragraph = document.add_paragraph(style="Caption")
        _write(paragraph, title, _SIZE + 1, True)
        paragraph.alignment, paragraph.runs[0].font.color.rgb = (
            _CENTRE,
            docx.shared.RGBColor(0, 0, 0),
        )
        paragraph.paragraph_format.space_after = docx.shared.Pt(6)
    sizes = ((_ROOM - _PAD * len(grid.widths)) / sum(grid.widths) / _CHARACTER for grid in grids)
    size, total = int(2 * min([_SIZE, *sizes])) / 2, sum(grid.height for grid in grids)
    for number, grid in enumerate(grids):
        if number:  # or else Word would join the two tables
            _write(document.add_paragraph(), " ", 4, total <= _PAGE)
        _add_table(document, grid, size, grid.height <= _PAGE)
    if notes:
        paragraph = document.add_paragraph()
        _write(paragraph, " ".join(notes), min(size, _SIZE - 1.5), False)
        widest = max(
            (sum(g.widths) * size * _CHARACTER + _PAD * len(g.widths) for g in grids), default=0
        )
        style, margin = paragraph.paragraph_format, (_ROOM - max(widest, 0.7 * _ROOM)) / 2
        style.left_indent = style.right_indent = docx.shared.Pt(max(margin, 0))
        style.space_before, style.keep_together = docx.shared.Pt(4), True
    document.save(whole := io.BytesIO())
    with replacing(path) as file:
        file.write(whole.getbuffer())
