"""How objects hand out what they hold: by name, read-only, or as a copy."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from netreg._errors import Absent, NetregError, suggestion

V = TypeVar("V")
A = TypeVar("A", bound=np.ndarray)


def read_only(array: A) -> A:
    view = array.view()
    view.setflags(write=False)
    return view


class UnknownKey(NetregError, KeyError):
    def __init__(self, name: Any, known: Iterable[Any]) -> None:
        known = list(known)
        super().__init__(f"There is no {name!r} among {known}.{suggestion(name, known)}")

    def __str__(self) -> str:
        return str(self.args[0])


class ByTerm(Mapping[str, V]):
    """A mapping whose values are made when asked for."""

    def __init__(self, names: Iterable[str], make: Callable[[str], V]) -> None:
        self._names, self._make = list(names), make

    def __getitem__(self, name: str) -> V:
        if name not in self._names:
            raise UnknownKey(name, self._names)
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<mapping with keys {self._names}>"


class fresh(Generic[V]):
    """A property that makes a new value each time, and that a subclass may still assign over."""

    def __init__(self, make: Callable[[Any], V]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> V:
        return self if instance is None else self._make(instance)  # type: ignore[return-value]


def absent(why: str) -> Any:
    """In place of an inherited member that has no meaning here, so that `hasattr` says no."""

    def refuse(instance: object) -> None:
        raise Absent(why)

    return property(refuse, doc=why)
