"""The base of results that are tables about a fit."""

import os
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Doubt, InputError, collecting, warn, with_doubts
from netreg._lookups import fresh
from netreg._progress import showing
from netreg._quantities import Quantity
from netreg.report import _archive
from netreg.report._content import ERROR, Block, Content
from netreg.report._counts import Backing, Counts, Recorded
from netreg.report._disclosure import Disclosure, rule_from
from netreg.report._format import label
from netreg.report._late import summarize
from netreg.report._papers import papers_for
from netreg.report._screen import Screen, disclosed, refuse_ids
from netreg.report._style import Style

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
    title, frames, facts, notes, names, later, counts, backing, quantities, shown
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
        backing: Backing | None = None,
        quantities: Sequence[Quantity] = (),
        shown: Content | None = None,
    ) -> None:
        """`later` gives further frames, such as standard errors, when they are first needed.

        `names` has whatever else a subclass needs, and any `rests_on` and `gives_back` of its
        table. An analysis that was saved under a rule of disclosure has just what was `shown`.
        """
        self._counts, self._quantities = counts or Counts(), list(quantities)
        self._title, self._facts, self._names = title, dict(facts), dict(names or {})
        self._notes, self._backing, self._shown = with_doubts(notes), backing or Recorded(), shown
        self._frames, self._later, self._came_whole = dict(frames), later, later is None
        # The warnings that came with the later frames, and so are shown only with those.
        self._late_doubts: list[Doubt] = list(self._names.pop("late doubts", ()))
        # A light copy shares these three, and so gains whatever we compute.
        self._is_complete = [later is None]

    def _complete(self, quietly: bool = False) -> None:
        if self._later is not None and not self._is_complete[0]:
            with showing(), collecting() as messages:
                self._frames.update(self._later())
            self._late_doubts[:] = [m if isinstance(m, Doubt) else Doubt(m) for m in messages]
            self._is_complete[0] = True
            for message in () if quietly else dict.fromkeys(messages):
                warn(message)
        self._later = None

    def _frame(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            self._complete()
        return self._frames[name].copy()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the figures and their counts, and none of the rows."""
        self._complete(quietly=True)
        return vars(self) | {"_backing": self._backing.recorded()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def _light(self, again: Callable[[], "Analysis"]) -> "Analysis":
        """A copy that holds nothing by row. If it needs the later frames once we are gone, it has
        the analysis made `again`."""
        twin, alive = object.__new__(type(self)), weakref.ref(self)

        def later() -> Frames:
            with collecting():  # Its warnings were given the first time.
                found = alive() or again()
            return found._later() if found._later else {}

        names = [name for name in dir(self) if not hasattr(type(self), name)]
        state = {name: getattr(self, name) for name in names}
        twin.__setstate__(state | {"_later": self._later and later})
        return twin

    @fresh
    def table(self) -> pd.DataFrame:
        """The figures."""
        return self._frame("table")

    @property
    def _sets(self) -> dict[str, Any]:
        return {name: self._names.get(name, {}) for name in ("rests_on", "gives_back")}

    def _blocks(self) -> list[Block]:
        """The first is the one that `as_frame` gives."""
        return [Block(self.table, **self._sets)]

    def _head(self) -> list[Block]:
        facts = self._counts.facts() | self._facts
        return [Block.of_facts(facts, **self._sets)] if facts else []

    def _content(self, tables: Sequence[Block] | None = None) -> Content:
        if self._shown is not None:
            return self._shown
        head, tables = self._head(), self._blocks() if tables is None else tables
        has_errors = any(ERROR in (*block.kinds, *block.frame.columns) for block in tables)
        return Content(
            self._title,
            [*head, *tables],
            with_doubts(self._notes, self._late_doubts if has_errors else ()),
            main=len(head),
            backing=self._backing,
            names_ids=names_ids(self),
            dropped=self._counts.dropped,
            quantities=self._quantities,
        )

    def _released(
        self, disclosure: object, *frames: pd.DataFrame, **sets: Any
    ) -> list[pd.DataFrame]:
        """For a plot: these frames as the table shows them under any rule."""
        if (rule := rule_from(disclosure)) is None:
            return list(frames)
        refuse_ids(self._content(()))
        screen = Screen(self._backing, rule)
        return [screen.numbers(Block(frame, **(sets or self._sets))) for frame in frames]

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table with its sample and notes.

        Parameters
        ----------
        labels, digits, rows, notes, disclosure
            As in `Results.summary`.

        Returns
        -------
        Summary
        """
        return summarize(self._content(), Style(labels, digits, rows, notes), disclosure)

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

    def _saved_as(self) -> type["Analysis"]:
        return type(self)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def released_state(content: Content, rule: Disclosure) -> dict[str, Any]:
    """That of a plain `Analysis`, which has all of a summary under this rule, and nothing else."""
    shown = disclosed(content, rule)
    arguments = {"title": shown.title, "frames": {"table": shown.blocks[shown.main].frame}}
    return {"kind": "Analysis", "arguments": arguments | {"facts": {}, "shown": shown.state()}}


def lightened(analysis: Analysis, again: Callable[[], Analysis]) -> Analysis:
    return analysis._light(again)


def single_groups(analysis: Analysis, terms: Collection[str]) -> dict[str, bool]:
    """Its groups that are one level of any of these terms, and whether each name is an id."""
    if not terms or "between" not in analysis._frames:
        return {}
    groups = set(map(label, analysis._frames["counts"].index))
    return {name: v for name, v in analysis._backing.singles(terms).items() if name in groups}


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
        "names": analysis._names | {"late doubts": analysis._late_doubts},
        "counts": analysis._counts,
        "backing": analysis._backing,
        "quantities": analysis._quantities,
        "shown": analysis._shown,
    }
    kind = analysis._saved_as()
    if rule is not None:  # The file holds what a loaded copy shows, whatever was called before.
        return released_state(kind(**arguments)._content(), rule)
    arguments["backing"] = analysis._backing.recorded()
    arguments["shown"] = analysis._shown and analysis._shown.state()
    return {"kind": kind.__name__, "arguments": arguments}
