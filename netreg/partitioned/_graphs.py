"""The few operations on Dask task graphs that partitioned data needs."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeAlias

Delayed: TypeAlias = Any
_FAN_IN = 4


def large_graphs() -> AbstractContextManager[Any]:
    """Inputs travel in the task graph, from which a lost worker's copy can be rebuilt. Dask would
    advise scattering them, and then it could not."""
    import dask

    # If it were first imported under this setting, undoing that would delete all its defaults.
    with suppress(ImportError):
        import distributed  # noqa: F401

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})


def current_client() -> Any:
    """The client that Dask would use, or None for its local scheduler."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def constant(value: Any) -> Delayed:
    """One copy in the graph for all the tasks that take it, which Dask does not look into."""
    import dask

    return dask.delayed(value, name=f"netreg-{uuid.uuid4().hex}", traverse=False)


def each(function: Callable[..., Any], items: Sequence[Delayed], *shared: Any) -> list[Delayed]:
    """``function(item, *shared)`` for each item."""
    import dask

    constants = list(map(constant, shared))
    return [dask.delayed(function)(item, *constants) for item in items]


def paired(items: Sequence[Delayed], values: Sequence[Any]) -> list[Delayed]:
    """Each item in a tuple with a value of its own."""
    import dask

    return [dask.delayed((item, constant(value))) for item, value in zip(items, values)]


def merged(items: Sequence[Delayed], merge: Callable[..., Any], *shared: Any) -> Delayed:
    """Merge on the cluster, a few at a time and in a fixed order, with ``merge(list, *shared)``."""
    while True:
        groups = [list(items[at : at + _FAN_IN]) for at in range(0, len(items), _FAN_IN)]
        items = each(merge, groups, *shared)
        if len(items) == 1:
            return items[0]


def total(items: Sequence[Delayed]) -> Delayed:
    """The sum of numbers or arrays. An item that is None counts for nothing."""
    return merged(items, _add)


def _add(values: list[Any]) -> Any:
    present = [value for value in values if value is not None]
    return sum(present[1:], present[0]) if present else None


def compute(*items: Any) -> tuple[Any, ...]:
    import dask

    with large_graphs():
        return dask.compute(*items)


def persist(items: list[Delayed]) -> list[Delayed]:
    """Keep the items on the cluster. The local scheduler would keep them in this process, so
    there they are computed anew for each pass."""
    import dask

    if current_client() is None:
        return items
    with large_graphs():
        return list(dask.persist(*items))


def collection(items: list[Delayed], like: Any, divisions: Any = None) -> Any:
    """A Dask DataFrame or Series of these partitions, with their labels left as they are."""
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(items, like, divisions, verify_meta=False)
