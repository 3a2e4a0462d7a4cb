"""`functools.cached_property`, as it is from Python 3.12 on.

Before that, all objects of a class share one lock. Tasks on different objects then run in turn,
and one that waits for the thread pool can block the pool's own threads.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property", "state_without"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def state_without(instance: object, *cached: str) -> dict[str, object]:
    """The state to pickle, less these cached properties, which the copy works out again."""
    return {name: value for name, value in vars(instance).items() if name not in cached}
