"""A summary as LaTeX, which needs only booktabs, and fits the page of the user's document."""

import re
from collections.abc import Sequence

from netreg._errors import InputError
from netreg.report._format import latex
from netreg.report._manuscript import LABEL, Grid, in_pages, laid_out, limit_of
from netreg.report._sheet import Sheet, Table, broken

# The lines of a page, and the characters of a line of notes, in small type.
_PAGE, _NOTE_LINE = 56, 80
# A table of up to so many characters and lines fits any page as it is.
_NARROW, _SHORT = 56, 32
_SMALLER = (r"\small", r"\footnotesize", r"\scriptsize")
# LaTeX holds only so many floats that it has not placed.
_FLOATS = 10


def _cell(text: str) -> str:
    lines = list(map(latex, broken(text, limit_of(text))))
    return lines[0] if len(lines) == 1 else r"\shortstack{" + r"\\".join(lines) + "}"


def _label(text: str) -> str:
    first, *rest = map(latex, broken(text, LABEL))
    below = "".join(rf"\hbox{{\strut\quad {line}}}" for line in rest)
    return rf"\vtop{{\hbox{{\strut {first}}}{below}}}" if rest else first


def _lines(table: Table, width: int) -> list[str]:
    lines = [
        rf"\multicolumn{{{width}}}{{l}}{{\emph{{{latex(text)}}}}} \\"
        for text in (broken(table.title, 60) if table.title else ())
    ]
    empty = [""] * (width - 1 - len(table.header)) if table.header else []
    if table.header:
        lines += [" & ".join(["", *map(_cell, table.header), *empty]) + r" \\", r"\midrule"]
    for line in table.lines:
        cells = list(map(_cell if table.header else latex, line.cells))
        if not table.header and width > 2:
            cells = [rf"\multicolumn{{{width - 1}}}{{c}}{{{cells[0]}}}"]
        indent = r"\quad " * bool(line.is_attached and line.name)
        lines += [r"\midrule"] * line.is_ruled + [
            " & ".join([indent + _label(line.name), *cells, *empty]) + r" \\"
        ]
    return lines


def _tabular(grid: Grid) -> str:
    width = len(grid.widths)
    body = "\n\\midrule\n".join("\n".join(_lines(table, width)) for table in grid.tables)
    head = rf"\begin{{tabular}}{{l{('c' if grid.centred else 'r') * (width - 1)}}}"
    return "\n".join([head, r"\toprule", body, r"\bottomrule", r"\end{tabular}"])


def _page(grids: Sequence[Grid], notes: Sequence[str]) -> str:
    """Box 0 has the tables, and box 2 those with their notes, which are as wide as they are."""
    tables = [_tabular(grid) for grid in grids] or [""]
    stack = r"\vbox{" + "\\medskip\n".join(f"\\hbox{{{own}}}" for own in tables) + "}"
    text = " ".join(map(latex, notes))
    build = "\n".join(
        [
            f"\\sbox0{{%\n{tables[0] if len(tables) == 1 else stack}}}%",
            r"\sbox2{\begin{minipage}{\ifdim\wd0>0.7\linewidth\wd0\else0.7\linewidth\fi}",
            r"\centerline{\usebox0}" + (r"\smallskip" if notes else ""),
            *([rf"\notesize\sloppy\noindent {text}"] if notes else []),
            r"\end{minipage}}%",
        ]
    )
    height = sum(grid.height for grid in grids) + len(text) // _NOTE_LINE
    if height <= _SHORT and all(sum(grid.widths) <= _NARROW for grid in grids):
        return "{" + build.replace(r"\notesize", r"\footnotesize") + "\n\\noindent\\usebox2\\par}"
    # TeX tries each smaller size of type until the table fits.
    too_large = r"\ifdim\wd0>\linewidth 1\fi\ifdim\dimexpr\ht2+\dp2\relax>0.9\textheight 1\fi"
    steps = [
        rf"\ifnum0{too_large}>0 {size}\setlength{{\tabcolsep}}{{{gap}pt}}{more}\settable\fi"
        for size, gap, more in zip(_SMALLER, (5, 4, 3), ("", "", r"\let\notesize\scriptsize"))
    ]
    head = f"{{\\let\\notesize\\footnotesize\\long\\def\\settable{{%\n{build}\n}}\\settable"
    return "\n".join([head, *steps, r"\noindent\usebox2\par}"])


def as_latex(sheet: Sheet, caption: str | None = None, label: str | None = None) -> str:
    """The figures come first, then the facts, and then the notes."""
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
        raise InputError(f"label must be a key for \\ref, such as 'tab:akm'; got {label!r}.")
    grids, notes = laid_out(sheet)
    *others, last = in_pages(grids, _PAGE, sum(map(len, notes)) // _NOTE_LINE + 1)
    pages = [*(_page(page, ()) for page in others), _page(last, notes)]
    if caption is None and label is None:
        return "\n\\bigskip\n".join(pages) + "\n"
    title, floats = latex(sheet.title if caption is None else caption), []
    for number, page in enumerate(pages):
        head = rf"\caption{{{title}}}" + ("" if label is None else rf"\label{{{label}}}")
        if number:
            head = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
        floats += ["\\clearpage\n"] * (number > 0 and number % _FLOATS == 0)
        floats.append(
            f"\\begin{{table}}[htbp]\n\\centering\n{head}\n\\smallskip\n{page}\n\\end{{table}}\n"
        )
    return "".join(floats)
