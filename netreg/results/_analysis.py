"""The base of results that are tables about a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError
from netreg._lookups import fresh
from netreg._progress import showing
from netreg._quantities import Quantity
from netreg.report import _archive
from netreg.report._content import Block, Content
from netreg.report._counts import Counts
from netreg.report._disclosure import Disclosure, disclosed, rule_from
from netreg.report._late import summarize
from netreg.report._papers import papers_for

if TYPE_CHECKING:
    from netreg.report._summary import Summary

Frames = dict[str, pd.DataFrame]


def read_errors(errors: object, default: bool) -> bool:
    """Whether to show standard errors, from the user's ``errors=``."""
    if errors is not None and not isinstance(errors, bool | np.bool_):
        raise InputError(f"errors must be True, False or None; got {errors!r}.")
    return default if errors is None else bool(errors)


@public
class Analysis:
    """A table about a fit, which can be printed, exported, and saved for `netreg.load`.

    Parameters
    ----------
    title, frames, facts, notes, names, later, counts, fewest, quantities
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
        *,
        counts: Counts | None = None,
        fewest: Counts | None = None,
        quantities: Sequence[Quantity] = (),
    ) -> None:
        # The summary opens with `counts`. Rules of disclosure read those too, unless the figures
        # rest on only a part of that sample, which `fewest` then counts.
        self._counts, self._fewest, self._quantities = counts or Counts(), fewest, list(quantities)
        self._title, self._frames, self._facts = title, frames, dict(facts)
        self._notes, self._names, self._later = list(notes), dict(names or {}), later
        self._came_whole = later is None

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
        by_column = "counts" in self._frames
        return [
            replace(Block.of(self.table), counts=self._frames.get("counts"), by_column=by_column)
        ]

    def _content(self, tables: Sequence[Block] | None = None) -> Content:
        facts = self._counts.facts() | self._facts
        head = [Block.of_facts(facts)] if facts else []
        return Content(
            self._title,
            [*head, *(self._blocks() if tables is None else tables)],
            self._notes,
            main=len(head),
            counts=(self._fewest or self._counts).table(),
            names_ids=names_ids(self),
            dropped=self._counts.dropped,
            quantities=self._quantities,
        )

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table with its sample and notes.

        Parameters
        ----------
        labels : mapping, optional
            Text for any row, column or name. That for a term reaches every row that names it.
        digits : int, optional
            Decimals. By default four, and more in a column that needs them.
        disclosure : bool or Disclosure
            Round, mask what rests on few workers or firms, and list the counts behind each figure.

        Returns
        -------
        Summary
        """
        return summarize(self._content(), labels, digits, disclosure)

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

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """The summary as LaTeX.

        Parameters
        ----------
        caption, label : str, optional
            With either, it is a floating ``table``.

        Returns
        -------
        str
        """
        return self.summary().as_latex(caption, label)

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

    def cite(self) -> list[str]:
        """The papers to cite for these results.

        Returns
        -------
        list of str
        """
        return papers_for(self._names.get("cite", ()))

    def save(self, path: str | os.PathLike[str], *, disclosure: bool | Disclosure = False) -> None:
        """Write the figures and their errors, for `netreg.load`.

        Parameters
        ----------
        path : str or path
        disclosure : bool or Disclosure
            Write only what `summary` shows under this rule.

        Returns
        -------
        None
        """
        _archive.write(path, state_of(self, rule_from(disclosure)))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def released_state(content: Content, rule: Disclosure) -> dict[str, Any]:
    """That of a plain `Analysis`, with the main table of a summary under this rule."""
    shown = disclosed(content, rule)
    facts = {k: v for b in shown.blocks if not b.header for k, v in b.frame["value"].items()}
    frames = {"table": shown.blocks[shown.main].frame}
    arguments: dict[str, Any] = {
        "title": shown.title,
        "frames": frames,
        "facts": facts,
        "notes": list(shown.notes),
    }
    arguments["quantities"] = list(shown.quantities)
    return {"kind": "Analysis", "arguments": arguments}


def names_ids(analysis: Analysis) -> bool:
    return bool(analysis._names.get("ids"))


def state_of(analysis: Analysis, rule: Disclosure | None = None) -> dict[str, Any]:
    """What a file holds: the `kind`, and the arguments of its constructor."""
    analysis._complete()
    arguments: dict[str, Any] = {
        "title": analysis._title,
        "frames": analysis._frames,
        "facts": analysis._facts,
        "notes": analysis._notes,
        "names": analysis._names,
        "counts": analysis._counts,
        "fewest": analysis._fewest,
        "quantities": analysis._quantities,
    }
    if rule is not None:  # The file holds what a loaded copy shows, whatever was called before.
        return released_state(type(analysis)(**arguments)._content(), rule)
    return {"kind": type(analysis).__name__, "arguments": arguments}
