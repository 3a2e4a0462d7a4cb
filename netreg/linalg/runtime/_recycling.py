"""Reuse the memory of large arrays.

malloc does so by itself up to 32 MB. It returns anything larger to the system, whose fresh pages
then take longer to arrive than most kernels take to fill them.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from netreg.linalg.runtime._counted import Counted

_LARGE = 2**25
# Memory serves an array that needs at least this share of it.
_FIT = 0.8

# glibc's malloc only reuses sizes up to the largest that it has freed (see mallopt(3)). This is
# never written to, and so takes no page.
np.empty(int(0.9 * _LARGE), np.uint8)


class _Recycling(Counted):
    """Nothing is held outside this context."""

    def __init__(self) -> None:
        super().__init__(self._holding)
        self._idle: list[np.ndarray] = []

    @contextmanager
    def _holding(self) -> Iterator[None]:
        yield
        self._idle.clear()

    def serves(self, nbytes: int) -> bool:
        return self.is_active and nbytes >= _LARGE

    def _give_back(self, memory: np.ndarray) -> None:
        with self.lock:
            if self.is_active:
                self._idle.append(memory)

    def _memory(self, nbytes: int) -> np.ndarray:
        """If nothing idle fits, as much is freed as is taken, so that little lies idle."""
        with self.lock:
            for k, memory in enumerate(self._idle):
                if _FIT * len(memory) <= nbytes <= len(memory):
                    return self._idle.pop(k)
            freed = 0
            while self._idle and freed < nbytes:
                freed += len(self._idle.pop(0))
        return np.empty(nbytes, np.uint8)

    def lend(self, size: int, dtype: DTypeLike) -> np.ndarray:
        memory = self._memory(size * np.dtype(dtype).itemsize)
        # Through a buffer, so that views keep this array alive, and not only the memory.
        array = np.frombuffer(memory.data, dtype, size)
        weakref.finalize(array, self._give_back, memory).atexit = False
        return array


recycling = _Recycling()


def empty(size: int, dtype: DTypeLike = float) -> np.ndarray:
    if recycling.serves(size * np.dtype(dtype).itemsize):
        return recycling.lend(size, dtype)
    return np.empty(size, dtype)


def zeros(size: int, dtype: DTypeLike = float) -> np.ndarray:
    if not recycling.serves(size * np.dtype(dtype).itemsize):
        return np.zeros(size, dtype)
    array = recycling.lend(size, dtype)
    array.fill(0)
    return array
