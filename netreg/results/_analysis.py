"""The base of results that are tables about a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from netreg._lookups import fresh
from netreg._progress import showing
from netreg.report import _archive
from netreg.report._content import Block, Content
from netreg.report._late import summarize

if TYPE_CHECKING:
    from netreg.report._summary import Summary

Frames = dict[str, pd.DataFrame]


class Analysis:
    """A table about a fit, which can be printed, exported, and saved for `netreg.load`.

    Parameters
    ----------
    title, frames, facts, notes, names, later
        Internal: a result's methods make these.
    """

    def __init__(
        self,
        title: str,
        frames: Frames,
        facts: Mapping[str, Any],
        notes: Sequence[str] = (),
        names: Mapping[str, Any] | None = None,
        later: Callable[[], Frames] | None = None,
    ) -> None:
        self._title, self._frames, self._facts = title, frames, dict(facts)
        self._notes, self._names, self._later = list(notes), dict(names or {}), later

    def _complete(self) -> None:
        if self._later is not None:
            with showing():
                self._frames, self._later = self._frames | self._later(), None

    def _frame(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            self._complete()
        return self._frames[name].copy()

    def __getstate__(self) -> dict[str, Any]:
        self._complete()
        return vars(self)

    @fresh
    def table(self) -> pd.DataFrame:
        """The figures."""
        return self._frame("table")

    def _blocks(self) -> list[Block]:
        """The first is the main one."""
        return [Block.of(self.table)]

    def _content(self) -> Content:
        facts = [Block.of_facts(self._facts)] if self._facts else []
        return Content(self._title, [*facts, *self._blocks()], self._notes, main=len(facts))

    def summary(self) -> "Summary":
        """The table with its sample and notes.

        Returns
        -------
        Summary
        """
        return summarize(self._content())

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
        """
        return self.summary().as_text()

    def as_html(self) -> str:
        """The summary as HTML.

        Returns
        -------
        str
        """
        return self.summary().as_html()

    def as_latex(self) -> str:
        """The summary as LaTeX.

        Returns
        -------
        str
        """
        return self.summary().as_latex()

    def as_markdown(self) -> str:
        """The summary as Markdown.

        Returns
        -------
        str
        """
        return self.summary().as_markdown()

    def as_csv(self) -> str:
        """The summary as comma-separated values.

        Returns
        -------
        str
        """
        return self.summary().as_csv()

    def as_frame(self) -> pd.DataFrame:
        """The main table of the summary.

        Returns
        -------
        DataFrame
        """
        return self.summary().as_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figures and their errors, for `netreg.load`.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        None
        """
        _archive.write(path, state_of(self))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def state_of(analysis: Analysis) -> dict[str, Any]:
    """What a file holds: the `kind`, and the arguments of its constructor."""
    analysis._complete()
    held = analysis._title, analysis._frames, analysis._facts, analysis._notes, analysis._names
    arguments = dict(zip(("title", "frames", "facts", "notes", "names"), held))
    return {"kind": type(analysis).__name__, "arguments": arguments}
