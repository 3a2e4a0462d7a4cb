"""The object that every `summary()` returns. Importing it loads statsmodels, so do that late."""

import html
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from netreg._boundary import public
from netreg._errors import InputError
from netreg.report import _excel, _format, _latex, _render, _word
from netreg.report._sheet import Sheet, Table


def _arguments(table: Table, escape: Callable[[str], str]) -> tuple[Any, ...]:
    rows = [list(map(escape, line.cells)) for line in table.lines]
    names = [escape(line.name) for line in table.lines]
    return rows, list(map(escape, table.header)) or None, names, escape(table.title)


class _TextTable(SimpleTable):
    """statsmodels' table of one of ours, whose labels stay text in HTML, LaTeX and CSV."""

    def __init__(self, table: Table) -> None:
        super().__init__(*_arguments(table, str))
        self._table = table

    def as_html(self, **formats: Any) -> str:
        return SimpleTable(*_arguments(self._table, html.escape)).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        table = SimpleTable(*_arguments(self._table, _format.latex))
        return table.as_latex_tabular(center, **({"replacements": {}} | formats))

    def as_csv(self, **formats: Any) -> str:
        return SimpleTable(*_arguments(self._table, _format.csv)).as_csv(**formats)


@public
class Summary(summary.Summary):
    """A statsmodels summary that also gives booktabs LaTeX, Markdown, Excel and Word.

    Labels are text, unless marked as `Latex`: they are escaped in LaTeX, HTML and Markdown, and
    never start a formula in CSV.
    """

    def __init__(self, sheet: Sheet, frame: pd.DataFrame) -> None:
        super().__init__()
        self._sheet, self._frame = sheet, frame
        self.tables = [_TextTable(table) for table in sheet.tables]
        self.add_extra_txt([])

    def __reduce__(self) -> tuple[type, tuple[Sheet, pd.DataFrame]]:
        return type(self), (self._sheet, self._frame)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes under the tables.

        Parameters
        ----------
        etext : list of str

        Returns
        -------
        None
        """
        if not all(isinstance(note, str) for note in etext):
            raise InputError(f"etext must be a list of texts; got {etext!r}.")
        self._sheet = replace(self._sheet, notes=[*self._sheet.notes, *etext])
        self.extra_txt = "\n".join([*self._sheet.leads, *self._sheet.notes]) or None

    def as_text(self) -> str:
        """Plain text.

        Returns
        -------
        str
        """
        return _render.as_text(self._sheet)

    def as_html(self) -> str:
        """HTML tables.

        Returns
        -------
        str
        """
        return _render.as_html(self._sheet)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """One table with its notes beneath, which needs ``\\usepackage{booktabs}``.

        A table that is too large for the page is set in smaller type, and if that is not enough,
        in several runs of columns or on several pages.

        Parameters
        ----------
        caption : str, optional
            With this or a `label`, it is a floating ``table``. It is text, unless it is `Latex`.
        label : str, optional
            For ``\\ref``.

        Returns
        -------
        str
        """
        return _latex.as_latex(self._sheet, caption, label)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook, in which numbers are numbers and labels are never formulas.

        Parameters
        ----------
        path : str or path
            It needs the `office` extra.

        Returns
        -------
        None
        """
        _excel.to_excel(self._sheet, path)

    def to_word(self, path: str | os.PathLike[str], caption: str | None = None) -> None:
        """Write a Word document with the table and its notes.

        Parameters
        ----------
        path : str or path
            It needs the `office` extra.
        caption : str, optional
            The summary's title by default.

        Returns
        -------
        None
        """
        _word.to_word(self._sheet, path, caption)

    def as_markdown(self) -> str:
        """Markdown tables.

        Returns
        -------
        str
        """
        return _render.as_markdown(self._sheet)

    def as_csv(self) -> str:
        """Comma-separated values.

        Returns
        -------
        str
        """
        return _render.as_csv(self._sheet)

    def as_frame(self) -> pd.DataFrame:
        """The main table.

        Returns
        -------
        DataFrame
        """
        return self._frame.copy()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; MathJax cannot set tables."""
