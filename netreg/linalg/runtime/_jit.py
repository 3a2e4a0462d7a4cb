"""How every kernel is compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = ("runtime/_jit.py", "runtime/_lanes.py", "matrices/_pattern.py")


@cache
def _shared_code() -> str:
    """A checksum of the files whose code is compiled into the kernels of other files."""
    folder = resources.files("netreg.linalg")
    try:
        return f"{zlib.crc32(b''.join((folder / name).read_bytes() for name in _SHARED)):08x}"
    except OSError:  # installed without its source, which then cannot change
        return ""


def _compile(function: F, **options: Any) -> F:
    # numba names the cache after the function, and renews it only if that one file changes.
    function.__qualname__ += f"_{_shared_code()}"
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
