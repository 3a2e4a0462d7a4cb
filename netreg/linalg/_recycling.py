"""Reuse the memory of large arrays.

malloc does so by itself up to 32 MB. It returns anything larger to the system, whose fresh pages
then take longer to arrive than most kernels take to fill them.
"""

import threading
import weakref

import numpy as np
from numpy.typing import DTypeLike

_LARGE = 2**25
# Memory serves an array that needs at least this share of it.
_FIT = 0.8


class _Recycling:
    """A context, which several threads may be in at once. Nothing is held outside it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.RLock(), 0
        self._idle: list[np.ndarray] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._idle.clear()

    def serves(self, nbytes: int) -> bool:
        return self._inside > 0 and nbytes >= _LARGE

    def _give_back(self, memory: np.ndarray) -> None:
        with self._lock:
            if self._inside:
                self._idle.append(memory)

    def _memory(self, nbytes: int) -> np.ndarray:
        """If nothing idle fits, as much is freed as is taken, so that the peak stays as it was."""
        with self._lock:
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
