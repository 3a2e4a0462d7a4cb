"""Refuse an allocation that cannot fit, before the operating system kills the process."""

import os
from pathlib import Path

from netreg._errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 64e9  # where the platform does not tell
_ALWAYS_FITS = 1e8


def memory_limit() -> float:
    """Bytes of memory on this machine, or in this container."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        limit = _ASSUMED
    for path in _CONTAINER_LIMITS:
        try:
            limit = min(limit, float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(size: float, what: str, instead: str) -> None:
    """Raise `TooLargeError` unless `size` bytes leave room for everything else."""
    if size > _ALWAYS_FITS and size > 0.6 * (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, and this machine has "
            f"{limit / 1e9:,.1f} GB. {instead}"
        )
