"""Run blocks of random draws on this machine's threads, or as tasks on a Dask cluster.

Each block seeds its own generator, so where it runs, and how often, changes nothing.
"""

import pickle
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from netreg._errors import InputError
from netreg._progress import track
from netreg.linalg._threads import parallel_map, thread_count

S = TypeVar("S")
R = TypeVar("R")

_SUBMITTING = threading.Lock()  # Dask's configuration is shared by all threads


def large_graphs() -> AbstractContextManager[Any]:
    """Inputs travel in the task graph, from which a lost worker's copy can be rebuilt. Dask would
    advise scattering them, and then it could not."""
    import dask

    # If it were first imported under this setting, undoing that would delete all its defaults.
    with suppress(ImportError):
        import distributed  # noqa: F401

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})


def _call(task: Callable[[int], R], batch: int) -> R:
    return task(batch)


class Cluster:
    """Where draws run: a `distributed.Client`, or None for here. A pickled copy runs them here."""

    def __init__(self, client: Any = None) -> None:
        if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(f"client must be a distributed.Client; got a {type(client).__name__}.")
        self._client = client

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cluster, ()

    @property
    def client(self) -> Any:
        """None once the client is closed: results outlive it, and compute some things late."""
        return self._client if getattr(self._client, "status", None) == "running" else None

    @property
    def threads(self) -> int:
        """How many blocks to keep in flight when each also has a part that runs here."""
        here = thread_count()
        if self.client is None:
            return here
        return max(here, min(sum(self.client.nthreads().values()), 4 * here))

    def map(self, task: Callable[[int], R], batches: Sequence[int], label: str) -> list[R]:
        return Shared(self, task).map(_call, batches, label)


class Shared(Generic[S]):
    """A state that many tasks read, and that is sent to the cluster once."""

    def __init__(self, cluster: Cluster, state: S) -> None:
        self._cluster, self._state = cluster, state

    def __reduce__(self) -> tuple[type, tuple[Cluster, S]]:
        return Shared, (self._cluster, self._state)

    @cached_property
    def _remote(self) -> Any:
        import cloudpickle

        payload = cloudpickle.dumps(self._state)
        return self._cluster.client.submit(pickle.loads, payload, pure=False)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with _SUBMITTING, large_graphs():
            return self._cluster.client.submit(function, self._remote, *arguments, pure=False)

    def call(self, function: Callable[..., R], *arguments: Any) -> R:
        """``function(state, *arguments)``."""
        if self._cluster.client is None:
            return function(self._state, *arguments)
        return self._submit(function, *arguments).result()

    def map(self, function: Callable[[S, int], R], batches: Sequence[int], label: str) -> list[R]:
        if self._cluster.client is None:
            return parallel_map(partial(function, self._state), batches, label)
        futures = [self._submit(function, batch) for batch in reversed(batches)]
        return [futures.pop().result() for _ in track(batches, label)]
