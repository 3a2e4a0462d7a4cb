"""Errors and warnings, and the checks of arguments that every layer makes."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from types import FrameType
from typing import Any, get_args

_PACKAGE = os.path.dirname(__file__) + os.sep
# More would never finish, and would add nothing: random draws, and whole fits that are repeated.
MAX_DRAWS, MAX_REPEATS = 10_000_000, 100_000
_collected: ContextVar[list[str] | None] = ContextVar("netreg_warnings", default=None)
_recorded: ContextVar["list[Doubt] | None"] = ContextVar("netreg_doubts", default=None)


class NetregError(Exception):
    """Base class of every error that netreg raises."""


class InputError(NetregError, ValueError):
    """A formula, a table or an argument is at fault."""


class BadRows(InputError):
    """Some rows of a table are at fault. The message counts them, and gives an example."""


class TooLargeError(InputError, MemoryError):
    """A request would not fit in memory or never finish, and was refused before it began."""


class ConvergenceError(NetregError, RuntimeError):
    """An iterative solver did not reach its tolerance."""


class Absent(NetregError, AttributeError):
    """An object lacks a quantity. As an AttributeError, it lets `hasattr` answer."""


class NetregWarning(UserWarning):
    """Base class of every warning that netreg gives."""


class Flaw(Enum):
    """What is doubtful about a column of the user's table."""

    NEAR_TWINS = auto()
    STATA_MARKERS = auto()
    FILLED_BY_FUNCTION = auto()
    NUMBERS_AS_TEXT = auto()


class ColumnNotice(str):
    """The text of a warning about a column, for `warn`. Its fields identify it for code."""

    def __new__(cls, flaw: Flaw, column: object, text: str) -> "ColumnNotice":
        return super().__new__(cls, text)

    def __init__(self, flaw: Flaw, column: object, text: str) -> None:
        self.flaw, self.column = flaw, column

    def __reduce__(self) -> tuple[type, tuple[Flaw, object, str]]:
        return type(self), (self.flaw, self.column, str(self))

    @property
    def has_count(self) -> bool:
        """Whether the text counts the rows or the ids that have the flaw."""
        return self.flaw is not Flaw.NUMBERS_AS_TEXT


class Doubt(str):
    """The text of a warning about some figures, which every table of them marks and repeats.

    Attributes
    ----------
    rows
        The keys of those figures. With none, it is about all of them.
    withholds
        Whether they are no estimates at all, and so are not printed.
    columns
        In a table of several results, the columns that it is about.
    """

    def __new__(cls, text: str, *fields: Any, **named: Any) -> "Doubt":
        return super().__new__(cls, text)

    def __init__(
        self,
        text: str,
        rows: Iterable[Any] = (),
        withholds: bool = False,
        columns: Iterable[int] = (),
    ) -> None:
        self.rows, self.withholds, self.columns = tuple(rows), withholds, tuple(columns)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (str(self), self.rows, self.withholds, self.columns)

    def reworded(self, text: str) -> "Doubt":
        return Doubt(text, self.rows, self.withholds, self.columns)


def calling_frame() -> tuple[FrameType, int]:
    """Return the innermost frame of the user's code, and its distance from our caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    if (doubts := _recorded.get()) is not None and not isinstance(message, ColumnNotice):
        doubts.append(message if isinstance(message, Doubt) else Doubt(message))
    warnings.warn(str(message), NetregWarning, stacklevel=calling_frame()[1] + 1)


@contextmanager
def recording() -> Iterator[list[Doubt]]:
    """Give our warnings as usual, and list them too. Every public call runs inside this."""
    doubts: list[Doubt] = []
    token = _recorded.set(doubts)
    try:
        yield doubts
    finally:
        _recorded.reset(token)


def with_doubts(notes: Iterable[str], doubts: Iterable[Doubt] | None = None) -> list[str]:
    """A result's notes and its doubts, each once. By default those are the warnings that the
    present call has given so far, which is how a warning reaches the tables of its result."""
    found: dict[str, str] = {}
    for note in (*notes, *((_recorded.get() or ()) if doubts is None else doubts)):
        if not isinstance(found.get(note), Doubt):
            found[note] = note
    return list(found.values())


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Hold back our warnings in a list. Unlike `warnings.catch_warnings`, threads may use it."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def count(n: int, noun: str) -> str:
    """Spell out "1 row" or "1,200 rows"."""
    return f"{n:,} {noun}" + ("" if n == 1 else "s")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Point to the nearest known name, if one is near."""
    spellings = {str(other).casefold(): other for other in known}
    near = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def check_choice(name: str, value: Any, choices: Any) -> None:
    """`choices` is a collection, or a `Literal` type."""
    choices = get_args(choices) or choices
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(
            f"{name} must be one of {listed}; got {value!r}.{suggestion(value, choices)}"
        )


def check_integer(name: str, value: Any, minimum: int, maximum: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise TooLargeError(f"{name} must be at most {maximum:,}; got {int(value):,}.")


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


class Unsupported(InputError, AttributeError):
    """This needs the rows in memory. As an AttributeError, it lets `hasattr` answer."""


def unsupported(what: str, instead: str = "") -> Unsupported:
    return Unsupported(
        f"{what} is not supported on a Dask DataFrame, whose rows stay on the cluster. "
        + (instead or "If the rows that you need fit in memory, pass them with .compute().")
    )
