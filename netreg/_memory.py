"""Refuse an allocation that cannot fit, before the operating system kills the process."""

from netreg import _cgroups
from netreg._errors import TooLargeError

_ALWAYS_FITS = 1e8


def memory_limit() -> float:
    """Bytes that this process can still take: of the machine, its job, and its own `ulimit`s."""
    import psutil

    left, process = min(psutil.virtual_memory().available, _cgroups.memory_left()), psutil.Process()
    if hasattr(process, "rlimit"):
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left = min(left, limit - used)
    return max(float(left), 0.0)


def require_memory(size: float, what: str, instead: str) -> None:
    """Raise `TooLargeError` unless `size` bytes leave some room for everything else."""
    if size > _ALWAYS_FITS and size > 0.8 * (left := memory_limit()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, and this process can have "
            f"{left / 1e9:,.1f} GB more. {instead}"
        )


def require_codes(n: float, what: str) -> None:
    """Codes and positions are 32-bit integers."""
    if n >= 2**31:
        raise TooLargeError(
            f"There are {n:,.0f} {what}, and netreg can number at most 2^31 - 1 of them in one "
            "process. Take a subset."
        )
