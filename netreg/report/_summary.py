"""The object that every `summary()` returns. Importing it loads statsmodels, so do that late."""

from dataclasses import replace

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from netreg.report import _render
from netreg.report._content import Block, Content


def _simple_table(block: Block) -> SimpleTable:
    cells, stubs = [list(row[1:]) for row in block.rows], [row[0] for row in block.rows]
    return SimpleTable(cells, list(block.header[1:]) or None, stubs, block.title)


class Summary(summary.Summary):
    """A statsmodels summary that also gives booktabs LaTeX, Markdown and a DataFrame.

    Labels are always text: they are escaped in LaTeX, HTML and Markdown, and never start a
    formula in CSV.
    """

    def __init__(self, content: Content) -> None:
        super().__init__()
        self._content = content
        self.tables = [_simple_table(block) for block in content.blocks]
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

    def as_latex(self) -> str:
        """`tabular` environments, which need ``\\usepackage{booktabs}``.

        Returns
        -------
        str
        """
        return _render.as_latex(self._content)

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
