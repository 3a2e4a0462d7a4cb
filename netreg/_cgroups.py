"""The limits that Linux control groups put on this process, such as a container's or a job's."""

from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """Our own group and each above it, in version 1 or 2. Any of them may set the limit."""
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_ROOT / controllers / folder for folder in (group, *group.parents))


def _number(folder: Path, *names: str) -> float | None:
    words = [word for name in names for word in _words(folder / name)[:1]]
    return float(words[0]) if words and words[0].isdigit() else None


def memory_left() -> float:
    """Bytes. Cached files that are not in use count as free, since the kernel drops them."""
    left = float("inf")
    for folder in _folders("memory"):
        if (limit := _number(folder, "memory.max", "memory.limit_in_bytes")) is not None:
            words = _words(folder / "memory.stat")
            stat = dict(zip(words[::2], words[1::2]))
            cached = float(stat.get("total_inactive_file", stat.get("inactive_file", 0)))
            used = _number(folder, "memory.current", "memory.usage_in_bytes") or 0.0
            left = min(left, limit - max(used - cached, 0.0))
    return left


def cpu_quota() -> float:
    """In cores."""
    cores = float("inf")
    for folder in _folders("cpu"):
        quota = _number(folder, "cpu.max", "cpu.cfs_quota_us")
        period = _words(folder / "cpu.max")[1:] or _words(folder / "cpu.cfs_period_us")
        if quota and period:
            cores = min(cores, quota / float(period[0]))
    return cores
