"""What a call is doing, shown once it has lasted two seconds.

A loop of known length gets a bar from `track`. At any other time, a line names the current `step`
and counts the seconds, so that no long call is ever silent.
"""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

DELAY, _REFRESH = 2.0, 0.5


class _Display:
    """That of one call. Its own thread draws the line, while the caller's thread computes."""

    def __init__(self) -> None:
        self.steps, self._start = ["Working"], time.monotonic()
        self._bars, self._lock, self._stop = 0, threading.Lock(), threading.Event()
        self._line: Any = None
        self._thread = threading.Thread(target=self._run, name="netreg-progress", daemon=True)
        self._thread.start()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._start + DELAY

    def _run(self) -> None:
        while not self._stop.wait(_REFRESH):
            with self._lock:
                if self.is_due and not self._bars:
                    text = f"{self.steps[-1]}: {time.monotonic() - self._start:.0f} s in all"
                    if self._line is None:
                        self._line = _tqdm(desc=text, bar_format="{desc}")
                    self._line.set_description_str(text)

    def _clear(self) -> None:
        if self._line is not None:
            self._line.close()
        self._line = None

    @contextmanager
    def bar(self, label: str, total: int | None, done: int) -> Iterator[Any]:
        """A bar, which takes the place of the line."""
        with self._lock:
            self._clear()
            self._bars += 1
        try:
            with _tqdm(desc=label, total=total, initial=done) as bar:
                yield bar
        finally:
            self._bars -= 1

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._clear()


def _tqdm(**options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(leave=False, **options)


# It is unset outside any call, and None within one that shows nothing. Worker threads do not see
# it.
_display: ContextVar[_Display | None] = ContextVar("netreg_progress")


@contextmanager
def showing(progress: bool | None = None) -> Iterator[None]:
    """Mark one user-level call. `None` shows progress on a terminal or in a notebook only."""
    outer = _display.get(False)
    if outer is not False and (progress is None or bool(progress) == (outer is not None)):
        yield
        return
    if progress is None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = terminal or "ipykernel" in sys.modules
    token = _display.set(display := _Display() if progress else None)
    try:
        yield
    finally:
        _display.reset(token)
        if display is not None:
            display.close()


@contextmanager
def step(label: str) -> Iterator[None]:
    """Name what the enclosed code does. It also serves as a decorator."""
    steps = [] if (display := _display.get(None)) is None else display.steps
    steps.append(label)
    try:
        yield
    finally:
        steps.pop()


def track(steps: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield `steps`, under a bar once the enclosing call is slow."""
    display, rest = _display.get(None), iter(steps)
    if total is None and isinstance(steps, Sized):
        total = len(steps)
    for done, item in enumerate(rest):
        if display is not None and display.is_due:
            with display.bar(label, total, done) as bar:
                yield item
                for item in rest:
                    bar.update()
                    yield item
            return
        yield item
