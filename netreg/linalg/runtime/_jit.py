"""How every kernel is compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, NoReturn, TypeVar, cast

import numba

from netreg._errors import NetregError
from netreg.linalg.runtime._kernel_cache import KernelCache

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
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(F, _refuse)
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # if no folder is writable
        setattr(compiled, "_cache", KernelCache(function))  # noqa: B010 - as `enable_caching` does
    return cast(F, compiled)


def _refuse(*args: object) -> NoReturn:
    raise NetregError(
        "NUMBA_DISABLE_JIT is set, but netreg's solver uses vector instructions that exist only in "
        "compiled code. Unset that variable, and start Python again."
    )


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk.

    Kernels are serial, and `_threads` runs them side by side. That compiles several times
    faster than ``parallel=True``, survives a fork, and lets Ctrl-C in between chunks.
    """
    return _compile(function)


def inlined(function: F) -> F:
    """A helper of kernels, which is too short to be worth a call."""
    return _compile(function, forceinline=True)
