"""Where blocks of random draws run. This is the way that uses the machine's own threads.

Each block seeds its own generator, so where it runs, and how often, changes nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from netreg.linalg.runtime._threads import parallel_map, thread_count

S = TypeVar("S")
R = TypeVar("R")


class SharedState(Generic[S]):
    """A state that many tasks read."""

    def __init__(self, state: S) -> None:
        self._state = state

    def call(self, function: Callable[..., R], *arguments: Any) -> R:
        """``function(state, *arguments)``."""
        return function(self._state, *arguments)

    def map(self, function: Callable[[S, int], R], batches: Sequence[int], label: str) -> list[R]:
        return parallel_map(partial(function, self._state), batches, label)


def _call(task: Callable[[int], R], batch: int) -> R:
    return task(batch)


class Executor:
    """Runs tasks here. A back end overrides `threads` and `share` to run them elsewhere."""

    @property
    def threads(self) -> int:
        """How many blocks to keep in flight when each also has a step that runs here."""
        return thread_count()

    def share(self, state: S) -> SharedState[S]:
        return SharedState(state)

    def map(self, task: Callable[[int], R], batches: Sequence[int], label: str) -> list[R]:
        return self.share(task).map(_call, batches, label)
