"""Run blocks of random draws as tasks on a Dask cluster."""

import pickle
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from netreg._progress import track
from netreg.linalg.runtime._tasks import Executor, SharedState
from netreg.partitioned._graphs import large_graphs

S = TypeVar("S")
R = TypeVar("R")

_SUBMITTING = threading.Lock()  # Dask's configuration is shared by all threads


def _is_running(client: Any) -> bool:
    """Results outlive their client, and compute some things late. Those then run here."""
    return getattr(client, "status", None) == "running"


class RemoteState(SharedState[S]):
    """A state that is sent to the cluster once. A pickled copy stays here."""

    def __init__(self, state: S, client: Any) -> None:
        super().__init__(state)
        self._client = client

    def __reduce__(self) -> tuple[type, tuple[S]]:
        return SharedState, (self._state,)

    @cached_property
    def _remote(self) -> Any:
        import cloudpickle

        return self._client.submit(pickle.loads, cloudpickle.dumps(self._state), pure=False)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with _SUBMITTING, large_graphs():
            return self._client.submit(function, self._remote, *arguments, pure=False)

    def call(self, function: Callable[..., R], *arguments: Any) -> R:
        if not _is_running(self._client):
            return super().call(function, *arguments)
        return self._submit(function, *arguments).result()

    def map(self, function: Callable[[S, int], R], batches: Sequence[int], label: str) -> list[R]:
        if not _is_running(self._client):
            return super().map(function, batches, label)
        futures = [self._submit(function, batch) for batch in reversed(batches)]
        return [futures.pop().result() for _ in track(batches, label)]


class DaskExecutor(Executor):
    """Runs tasks on a `distributed.Client`. A pickled copy runs them here."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Executor, ()

    @property
    def threads(self) -> int:
        here = super().threads
        if not _is_running(self._client):
            return here
        return max(here, min(sum(self._client.nthreads().values()), 4 * here))

    def share(self, state: S) -> SharedState[S]:
        return RemoteState(state, self._client)
