"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk.

    Kernels are serial, and `_threads` runs them side by side. That compiles several times
    faster than ``parallel=True``, survives a fork, and lets Ctrl-C in between chunks.
    """
    return _compile(function)


def inlined(function: F) -> F:
    """A helper of kernels, which is too short to be worth a call."""
    return _compile(function, forceinline=True)
