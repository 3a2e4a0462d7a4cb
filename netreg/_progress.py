"""Progress bars that appear only once a call has lasted two seconds."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

DELAY = 2.0
_show_after: ContextVar[float] = ContextVar("netreg_progress")


@contextmanager
def showing(progress: bool | None = None) -> Iterator[None]:
    """Mark one user-level call. `None` shows bars on a terminal or in a notebook only."""
    if progress is None and _show_after.get(None) is not None:
        yield
        return
    if progress is None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = terminal or "ipykernel" in sys.modules
    token = _show_after.set(time.monotonic() + DELAY if progress else float("inf"))
    try:
        yield
    finally:
        _show_after.reset(token)


def track(steps: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield `steps`, under a bar if the enclosing call is slow. Worker threads show none."""
    show_after = _show_after.get(float("inf"))
    if total is None and isinstance(steps, Sized):
        total = len(steps)
    bar = None
    try:
        for done, step in enumerate(steps):
            if bar is not None:
                bar.update()
            elif time.monotonic() >= show_after:
                from tqdm import tqdm

                bar = tqdm(desc=label, total=total, initial=done, leave=False)
            yield step
    finally:
        if bar is not None:
            bar.close()
