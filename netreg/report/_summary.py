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
from netreg.report import _format, _latex, _office, _render
from netreg.report._content import Block, Content


def _arguments(block: Block, escape: Callable[[str], str]) -> tuple[Any, ...]:
    rows = [list(map(escape, row)) for row in block.rows]
    header = list(map(escape, block.header[1:])) or None
    return [row[1:] for row in rows], header, [row[0] for row in rows], escape(block.title)


class _TextTable(SimpleTable):
    """statsmodels' table of a block, whose labels stay text in HTML, LaTeX and CSV."""

    def __init__(self, block: Block) -> None:
        super().__init__(*_arguments(block, str))
        self._block = block

    def as_html(self, **formats: Any) -> str:
        return SimpleTable(*_arguments(self._block, html.escape)).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        table = SimpleTable(*_arguments(self._block, _format.latex))
        return table.as_latex_tabular(center, **({"replacements": {}} | formats))

    def as_csv(self, **formats: Any) -> str:
        return SimpleTable(*_arguments(self._block, _format.csv)).as_csv(**formats)


@public
class Summary(summary.Summary):
    """A statsmodels summary that also gives booktabs LaTeX, Markdown, Excel and Word.

    Labels are text, unless marked as `Latex`: they are escaped in LaTeX, HTML and Markdown, and
    never start a formula in CSV.
    """

    def __init__(self, content: Content) -> None:
        super().__init__()
        self._content = content
        self.tables = [_TextTable(block) for block in content.blocks]
        self.add_extra_txt([])

    def __reduce__(self) -> tuple[type, tuple[Content]]:
        return type(self), (self._content,)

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
        self._content = replace(self._content, notes=[*self._content.notes, *etext])
        self.extra_txt = "\n".join(self._content.notes) or None

    def as_text(self) -> str:
        """Plain text.

        Returns
        -------
        str
        """
        return _render.as_text(self._content)

    def as_html(self) -> str:
        """HTML tables.

        Returns
        -------
        str
        """
        return _render.as_html(self._content)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """One table with its notes beneath, which needs ``\\usepackage{booktabs}``.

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
        return _latex.as_latex(self._content, caption, label)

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
        _office.to_excel(self._content, path)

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
        _office.to_word(self._content, path, caption)

    def as_markdown(self) -> str:
        """Markdown tables.

        Returns
        -------
        str
        """
        return _render.as_markdown(self._content)

    def as_csv(self) -> str:
        """Comma-separated values.

        Returns
        -------
        str
        """
        return _render.as_csv(self._content)

    def as_frame(self) -> pd.DataFrame:
        """The main table.

        Returns
        -------
        DataFrame
        """
        return self._content.blocks[self._content.main].frame.copy()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; MathJax cannot set tables."""
