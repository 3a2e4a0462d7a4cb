"""Print a summary as text, HTML, Markdown or CSV."""

import csv
import html
import io
import textwrap
import unicodedata
from collections.abc import Sequence

from netreg.report import _format
from netreg.report._sheet import Sheet, Table

# In characters. A wider table is printed in several runs of columns.
_MIN_WIDTH, _MAX_WIDTH = 72, 116


def _width(text: str) -> int:
    """Columns on a terminal, where some characters take two and some none."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _all_rows(table: Table) -> list[list[str]]:
    head = [["", *table.header]] if table.header else []
    return head + [[line.name, *line.cells] for line in table.lines]


def _text_lines(table: Table, width: int) -> list[str]:
    first, *others = map(int, table.widths(_width))
    others = [own + table.centred for own in others]
    gap, lines = min((width - first - sum(others)) // max(len(others), 1), 8), []
    ruled = [False] * bool(table.header) + [line.is_ruled for line in table.lines]
    for at, (name, *cells) in enumerate(_all_rows(table)):
        if ruled[at] or (at == 1 and table.header):
            lines.append("-" * width)
        if table.centred:  # so that the digits of an estimate stand above those of its error
            cells = [cell + " " * (not cell.endswith((")", "*", *_format.MARKS))) for cell in cells]
        right = "".join(" " * (gap + w - _width(cell)) + cell for cell, w in zip(cells, others))
        right = right if table.header else cells[0]
        lines.append(
            (
                name + " " * max(width - _width(name) - _width(right), not table.header) + right
            ).rstrip()
        )
    return lines


def as_text(sheet: Sheet) -> str:
    def spaced(table: Table) -> list[float]:
        return [width + 3 for width in table.widths(_width)]

    def wrapped(notes: Sequence[str]) -> list[str]:
        wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
        return [line for note in notes for line in wrapper.wrap(note)]

    tables = [own for table in sheet.tables for own in table.panels(spaced(table), _MAX_WIDTH + 3)]
    needs = [sum(spaced(t)) - 3 if t.header else min(sum(spaced(t)), _MAX_WIDTH) for t in tables]
    width = int(max([_MIN_WIDTH, *needs]))
    lines = [sheet.title.center(width).rstrip()] if sheet.title else []
    lines += ["=" * width, *wrapped(sheet.leads)] if sheet.leads else []
    for position, table in enumerate(tables):
        lines += [("-" if position else "=") * width] + ([table.title] if table.title else [])
        lines += _text_lines(table, width)
    return "\n".join([*lines, "=" * width, *wrapped(sheet.notes)])


def as_html(sheet: Sheet) -> str:
    def row(cells: list[str], tag: str, ruled: bool) -> str:
        name, *rest = map(html.escape, cells)
        style = ' style="border-top:1px solid"' if ruled else ""
        others = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
        return f'<tr{style}><th style="text-align:left">{name}</th>{others}</tr>'

    # These classes keep MathJax from reading a label's dollar signs as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    parts += [f"<p><strong>{html.escape(sheet.title)}</strong></p>"] * bool(sheet.title)
    parts += [f"<p>{html.escape(note)}</p>" for note in sheet.leads]
    for table in sheet.tables:
        align = "center" if table.centred else "right"
        parts.append("<table>")
        parts += [f"<caption>{html.escape(table.title)}</caption>"] * bool(table.title)
        if table.header:
            parts.append(f"<thead>{row(['', *table.header], 'th', False)}</thead>")
        body = [row([line.name, *line.cells], "td", line.is_ruled) for line in table.lines]
        parts += ["<tbody>", *body, "</tbody>", "</table>"]
    parts += [f"<p><small>{html.escape(note)}</small></p>" for note in sheet.notes]
    return "\n".join([*parts, "</div>"])


def as_markdown(sheet: Sheet) -> str:
    def row(cells: list[str]) -> str:
        return "| " + " | ".join(map(_format.markdown, cells)) + " |"

    sheet = sheet.for_manuscript()
    parts = [f"**{_format.markdown(sheet.title)}**"] * bool(sheet.title)
    for table in sheet.tables:
        parts += [_format.markdown(table.title)] * bool(table.title)
        header = ["", *(table.header or [""])]
        rule = "|:--|" + (":-:|" if table.centred else "--:|") * (len(header) - 1)
        lines = (row([line.name, *line.cells]) for line in table.lines)
        parts.append("\n".join([row(header), rule, *lines]))
    return "\n\n".join(parts + [_format.markdown(note) for note in sheet.notes]) + "\n"


def as_csv(sheet: Sheet) -> str:
    rows = [[sheet.title]] * bool(sheet.title)
    for table in sheet.tables:
        rows += [[table.title]] * bool(table.title) + _all_rows(table) + [[]]
    out = io.StringIO()
    for cells in rows + [[note] for note in (*sheet.leads, *sheet.notes)]:
        csv.writer(out, lineterminator="\n").writerow(map(_format.csv, cells))
    return out.getvalue()
