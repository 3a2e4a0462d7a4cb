"""The analyses and other results of calls that a fit keeps for its file, by their arguments."""

import inspect
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError

# These change how long a call takes, and not its result.
_NO_OPTIONS = ("client", "progress", "eval_env")
_REQUIRED = "<required>"
# A longer list has a value for each row, and only its checksum is kept.
_LONGEST = 100


def _plain(value: Any) -> Any:
    """As a file can hold it. A list, a tuple and an array of the same values are equal."""
    if isinstance(value, list | tuple | range | np.ndarray):
        if len(value) <= _LONGEST:
            return list(map(_plain, value))
        value = pd.Series(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, pd.Series):
        return f"<values {zlib.crc32(pd.util.hash_pandas_object(value).to_numpy()):08x}>"
    return value if isinstance(value, str | int | float | None) else repr(value)


@dataclass(frozen=True, eq=False)
class Kept:
    """The `result` of a `method`, with the terms whose `ids` it shows.

    `arguments` has all those of the call, and `defaults` has the method's own in their order.
    """

    result: Any
    method: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    ids: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, result: Any, method: Callable[..., Any], given: Mapping[str, Any], *ids: str
    ) -> "Kept":
        parameters = [
            p for p in inspect.signature(method).parameters.values() if p.kind is not p.VAR_KEYWORD
        ]
        defaults = {
            p.name: _REQUIRED if p.default is p.empty else _plain(p.default) for p in parameters
        }
        found = cls(result, method.__name__, {}, defaults, frozenset(ids))
        return cls(result, method.__name__, found.bound((), given), defaults, frozenset(ids))

    def bound(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        own = {**self.defaults, **dict(zip(self.defaults, args)), **kwargs}
        return {name: _plain(value) for name, value in own.items() if name not in _NO_OPTIONS}

    def __str__(self) -> str:
        own = (
            f"{k}={v!r}" for k, v in self.arguments.items() if v != self.defaults.get(k, _REQUIRED)
        )
        return f"{self.method}({', '.join(own)})"


class KeptResults(Mapping[str, Kept]):
    """By the text of each call. Calls that read alike and differ get the suffix #2, and so on."""

    def __init__(self, entries: Mapping[str, Kept] | None = None) -> None:
        self._entries = dict(entries or {})

    def __getitem__(self, key: str) -> Kept:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._entries))

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, text: str, kept: Kept) -> None:
        key, number = text, 1
        while key in self._entries and self._entries[key].arguments != kept.arguments:
            key = f"{text} #{(number := number + 1)}"
        self._entries[key] = kept

    def find(
        self, method: str, args: tuple[Any, ...], kwargs: Mapping[str, Any], focal: str | None
    ) -> Any:
        """The result of this call, in which a term is the `focal` one by default."""
        own = [kept for kept in self.values() if kept.method == method]
        for kept in own:
            wanted = kept.bound(args, kwargs)
            wanted |= {"term": focal} if wanted.get("term", "") is None else {}
            if all(kept.arguments.get(k, _REQUIRED) == v for k, v in wanted.items()) and len(
                wanted
            ) == len(kept.arguments):
                return kept.result
        raise InputError(
            f"The file holds no such call; it has {' and '.join(map(str, own))}. "
            "Make it before save()."
        )
