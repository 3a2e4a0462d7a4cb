"""Print the content of a summary as text, HTML, Markdown or CSV."""

import csv
import html
import io
import textwrap
import unicodedata

from netreg.report import _format
from netreg.report._content import Block, Content

_MIN_WIDTH = 72


def _width(text: str) -> int:
    """Columns on a terminal, where some characters take two and some none."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _all_rows(block: Block) -> list[list[str]]:
    return [list(row) for row in ([block.header] if block.header else []) + list(block.rows)]


def _column_widths(block: Block) -> list[int]:
    return [max(map(_width, column)) for column in zip(*_all_rows(block))]


def as_text(content: Content) -> str:
    width = max([_MIN_WIDTH] + [sum(w + 2 for w in _column_widths(b)) - 2 for b in content.blocks])
    lines = [content.title.center(width).rstrip()] if content.title else []
    for position, block in enumerate(content.blocks):
        lines += [("-" if position else "=") * width] + ([block.title] if block.title else [])
        first, *others = _column_widths(block)
        spare = width - first - sum(others)
        gap = min(spare // max(len(others), 1), 8)
        for at, (name, *cells) in enumerate(_all_rows(block), start=-bool(block.header)):
            if at in block.rules or (at == 0 and block.header):
                lines.append("-" * width)
            if block.centred:
                cells = [cell + " " * ((w - _width(cell)) // 2) for cell, w in zip(cells, others)]
            right = "".join(" " * (gap + w - _width(cell)) + cell for cell, w in zip(cells, others))
            if not block.header:
                right = cells[0]
            lines.append((name + " " * (width - _width(name) - _width(right)) + right).rstrip())
    lines.append("=" * width)
    for note in content.notes:
        lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines)


def as_html(content: Content) -> str:
    def row(cells: list[str], tag: str, ruled: bool) -> str:
        name, *rest = map(html.escape, cells)
        style = ' style="border-top:1px solid"' if ruled else ""
        others = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
        return f'<tr{style}><th style="text-align:left">{name}</th>{others}</tr>'

    # These classes keep MathJax from reading a label's dollar signs as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    parts += [f"<p><strong>{html.escape(content.title)}</strong></p>"] * bool(content.title)
    for block in content.blocks:
        align = "center" if block.centred else "right"
        parts.append("<table>")
        parts += [f"<caption>{html.escape(block.title)}</caption>"] * bool(block.title)
        if block.header:
            parts.append(f"<thead>{row(list(block.header), 'th', False)}</thead>")
        body = [row(list(cells), "td", at in block.rules) for at, cells in enumerate(block.rows)]
        parts += ["<tbody>", *body, "</tbody>", "</table>"]
    parts += [f"<p><small>{html.escape(note)}</small></p>" for note in content.notes]
    return "\n".join([*parts, "</div>"])


def as_markdown(content: Content) -> str:
    def row(cells: list[str]) -> str:
        return "| " + " | ".join(map(_format.markdown, cells)) + " |"

    parts = [f"**{_format.markdown(content.title)}**"] * bool(content.title)
    for block in content.blocks:
        parts += [_format.markdown(block.title)] * bool(block.title)
        header = list(block.header) or ["", ""]
        rule = "|:--|" + (":-:|" if block.centred else "--:|") * (len(header) - 1)
        parts.append("\n".join([row(header), rule, *(row(list(cells)) for cells in block.rows)]))
    return "\n\n".join(parts + [_format.markdown(note) for note in content.notes]) + "\n"


def as_csv(content: Content) -> str:
    rows = [[content.title]] * bool(content.title)
    for block in content.blocks:
        rows += [[block.title]] * bool(block.title) + _all_rows(block) + [[]]
    out = io.StringIO()
    for cells in rows + [[note] for note in content.notes]:
        csv.writer(out, lineterminator="\n").writerow(map(_format.csv, cells))
    return out.getvalue()
