"""Run kernels on all cores. Work is cut the same way on any number of threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from netreg import _cgroups
from netreg._progress import track
from netreg.linalg.runtime._counted import Counted

T = TypeVar("T")
R = TypeVar("R")

# The length from which a light pass over a vector waits for memory, and gains from more cores.
LONG = 3_000_000

_worker = threading.local()


@cache
def _quota() -> float:
    return _cgroups.cpu_quota()


def thread_count() -> int:
    """The first of NUMBA_NUM_THREADS and OMP_NUM_THREADS that is set, or else all the cores that
    this process may use."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").split(",")[0].strip()
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="netreg")


def checkpoint() -> None:
    """Abandon a task whose caller has been interrupted."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def parallel_map(
    task: Callable[[T], R], items: Sequence[T], label: str | None = None, threads: int | None = None
) -> list[R]:
    """Apply `task` to each item, in order. Tasks should not call threaded BLAS."""
    threads = (threads or thread_count()) if len(items) > 1 else 1
    if threads == 1 or getattr(_worker, "stop", None) is not None:
        return [task(item) for item in (track(items, label) if label else items)]
    stop = threading.Event()

    def run(item: T) -> R:
        _worker.stop = stop
        checkpoint()
        return task(item)

    futures = [_pool(os.getpid(), threads).submit(run, item) for item in items]
    try:
        return [future.result() for future in (track(futures, label) if label else futures)]
    finally:
        stop.set()


def spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `step`."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def in_pieces(task: Callable[[slice], object], length: int) -> None:
    """Run a light task over ``range(length)``, on all cores if that is far beyond the cache."""
    parallel_map(task, spans(length, LONG))


def together(tasks: Sequence[Callable[[], Any]], threads: int | None = None) -> list[Any]:
    """Run unlike tasks side by side."""
    return parallel_map(lambda task: task(), tasks, threads=threads)


def both(first: Callable[[], T], second: Callable[[], R], at_once: bool = True) -> tuple[T, R]:
    """`together` for two tasks, whose results keep their types."""
    one, other = together([first, second], None if at_once else 1)
    return one, other


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _limited_blas() -> Iterator[None]:
    """threadpoolctl lets only the thread that set a limit lift it. The first of the user's threads
    to come need not be the last to go, so one thread of ours does both."""
    keeper, limits = _pool(os.getpid(), 1), ExitStack()
    keeper.submit(lambda: limits.enter_context(_blas().limit(limits=1))).result()
    own = _blas().limit(limits=1)  # which counts if the user's thread has set a limit itself
    try:
        yield
    finally:
        own.restore_original_limits()
        keeper.submit(limits.close).result()


# For small matrices. numpy and scipy each have a BLAS, whose threads spin for a while after any
# use, and would take the cores from each other and from ours.
one_blas_thread = Counted(_limited_blas)
