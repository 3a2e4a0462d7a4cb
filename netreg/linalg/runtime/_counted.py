"""A context that several threads may be in at once."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class Counted:
    """The context that `make` gives lasts from the first entry to the last exit."""

    def __init__(self, make: Callable[[], AbstractContextManager[object]]) -> None:
        self._make, self._exits, self._inside = make, ExitStack(), 0
        self.lock = threading.RLock()

    def __enter__(self) -> None:
        with self.lock:
            if self._inside == 0:
                self._exits.enter_context(self._make())
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self._inside -= 1
            if self._inside == 0:
                self._exits.close()
