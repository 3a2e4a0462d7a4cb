"""A summary as one LaTeX table, which needs only booktabs."""

import re
import textwrap

from netreg._errors import InputError
from netreg.report._content import Block, Content
from netreg.report._format import Latex, latex

# In characters: a fact too long for a cell, and a heading that is broken over lines.
_LONG_FACT, _LONG_HEADING = 40, 11
# A table of more than so many characters across is set in smaller type.
_SIZES = ((112, r"\tiny"), (92, r"\scriptsize"), (78, r"\footnotesize"), (66, r"\small"))


def _heading_lines(text: str) -> list[str]:
    if isinstance(text, Latex):
        return [text]
    return textwrap.wrap(text, _LONG_HEADING, break_long_words=False, break_on_hyphens=False) or [
        ""
    ]


def _heading(text: str) -> str:
    lines = list(map(latex, _heading_lines(text)))
    return lines[0] if len(lines) == 1 else r"\shortstack{" + r"\\".join(lines) + "}"


def _size(tables: list[Block]) -> str:
    widths: dict[int, int] = {}
    for block in tables:
        for row in (block.header, *block.rows):
            for at, cell in enumerate(row):
                is_broken = row is block.header or (at > 0 and block.centred)
                length = max(map(len, _heading_lines(cell))) if is_broken else len(cell)
                widths[at] = max(widths.get(at, 0), length + 1)
    size = next((name for bound, name in _SIZES if sum(widths.values()) > bound), "")
    return size and size + r"\setlength{\tabcolsep}{3pt}"


def _lines(block: Block, width: int) -> list[str]:
    def line(cells: list[str]) -> str:
        return " & ".join(cells + [""] * (width - len(cells))) + r" \\"

    lines = []
    if block.title:
        lines.append(rf"\multicolumn{{{width}}}{{l}}{{\emph{{{latex(block.title)}}}}} \\")
    if block.header:
        lines += [line(list(map(_heading, block.header))), r"\midrule"]
    for at, (name, *cells) in enumerate(block.rows):
        if at in block.rules and at:
            lines.append(r"\midrule")
        if block.centred:
            lines.append(line([latex(name), *map(_heading, cells)]))
        elif block.header or width == 2:
            lines.append(line(list(map(latex, [name, *cells]))))
        elif len(cells[0]) <= _LONG_FACT:
            lines.append(
                rf"{latex(name)} & \multicolumn{{{width - 1}}}{{c}}{{{latex(cells[0])}}} \\"
            )
    return lines


def as_latex(content: Content, caption: str | None = None, label: str | None = None) -> str:
    """The figures come first, then the facts, and then the notes, as wide as the table."""
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
        raise InputError(f"label must be a key for \\ref, such as 'tab:akm'; got {label!r}.")
    tables = [block for block in content.blocks if block.header]
    facts = [block for block in content.blocks if not block.header]
    width = max([2] + [len(block.header) for block in tables])
    align = "c" if any(block.centred for block in tables) else "r"
    body = "\n\\midrule\n".join("\n".join(_lines(block, width)) for block in tables + facts)
    rows = [row for block in facts for row in block.rows if width > 2]
    notes = [f"{name}: {text}." for name, text in rows if len(text) > _LONG_FACT]
    text = "\n".join(
        [
            rf"\begin{{tabular}}{{l{align * (width - 1)}}}",
            r"\toprule",
            body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )
    if notes := notes + list(content.notes):
        text = (
            f"\\sbox0{{%\n{text}}}%\n\\begin{{minipage}}{{\\wd0}}\n\\usebox0\\par\\smallskip\n"
            f"\\footnotesize {' '.join(map(latex, notes))}\n\\end{{minipage}}"
        )
    text = f"{{{_size(tables)}%\n{text}}}"
    if caption is None and label is None:
        return text + "\n"
    head = rf"\caption{{{latex(content.title if caption is None else caption)}}}"
    head += "" if label is None else rf"\label{{{label}}}"
    return f"\\begin{{table}}[htbp]\n\\centering\n{head}\n\\smallskip\n{text}\n\\end{{table}}\n"
