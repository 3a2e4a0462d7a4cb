"""Labelled numbers as JSON and plain arrays, so that reading them back runs no code.

Every value but null, a boolean, a finite number, text or a list is an object of one key, its tag.
The tags belong to the file format: add new ones, and never change what an old one means.
"""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, warn
from netreg._quantities import Kind, Quantity
from netreg.report._counts import Counts, Recorded, Tally
from netreg.report._format import Numbers

# tag: the type, how to write it, and how to read it. Subclasses come before their bases.
_SCALARS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (datetime.datetime, lambda v: v.isoformat(), pd.Timestamp),
    "date": (datetime.date, lambda v: v.isoformat(), datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: v.isoformat(), datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: pd.Timedelta(v).value, pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [int(v.ordinal), v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
}


def _objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _numbers(parts: list[Any]) -> Numbers:
    if re.search(r"{(?!})", parts[0]):  # `str.format` would read any attribute that a file named
        raise ValueError("a text of numbers has a named field")
    return Numbers(*parts)


def _zone_name(zone: datetime.tzinfo) -> str:
    """One that pandas reads back: from zoneinfo, pytz or dateutil, or a fixed offset."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    if file := re.search(r"zoneinfo/(.+)'|^tzfile\('([^/].*)'", repr(zone)):
        return file[1] or file[2]
    warn(f"The time zone {zone!r} has no name, so its times are saved in UTC.")
    return "UTC"


class Encoder:
    """Turns values into JSON, and collects the `arrays` that it refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            value = value.item()
        finite = isinstance(value, float) and math.isfinite(value)
        is_typed = isinstance(value, Doubt | Numbers)
        if finite or value is None or (isinstance(value, bool | int | str) and not is_typed):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        tag, body = self._tagged(value)
        return {tag: body}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, Doubt | Numbers):
            return type(value).__name__.lower(), self(list(value.__reduce__()[1]))
        if isinstance(value, tuple):
            return "tuple", self(list(value))
        if isinstance(value, dict):
            return "dict", [[self(key), self(item)] for key, item in value.items()]
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in "biufmM":
                return "objects", self(value.tolist())
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if isinstance(value, pd.Series):
            return "series", self([value.to_numpy(), value.index, value.name])
        if isinstance(value, pd.DataFrame):
            columns = [column.to_numpy() for _, column in value.items()]
            return "frame", self([columns, value.index, value.columns])
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, pd.Interval):
            return "interval", self([value.left, value.right, value.closed])
        if isinstance(value, Quantity):
            parts = [value.kind.value, list(value.names), sorted(value.terms), value.words]
            return "quantity", [*parts, value.weighting]
        if isinstance(value, Counts):
            return "counts", self(
                [value.rows, dict(value.levels), value.movers, dict(value.dropped)]
            )
        if isinstance(value, Recorded):
            own = value.counted
            tally = own and [own.worker, own.firm, own.table, list(own.periods)]
            return "backing", self([tally, value.refusal, value.plain])
        for tag, (kind, write, _) in _SCALARS.items():
            if isinstance(value, kind):
                return tag, write(value)
        warn(f"Values of type {type(value).__name__} are saved as text.")
        return "text", str(value)

    def _index(self, index: pd.Index) -> tuple[str, Any]:
        if isinstance(index, pd.MultiIndex):
            return "multi_index", self([list(index.levels), list(index.codes), list(index.names)])
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return "zoned_index", self([index.tz_convert(None), _zone_name(index.tz)])
        if isinstance(index.dtype, np.dtype):
            return "index", self([index.to_numpy(), index.name])
        return "inferred_index", self([index.tolist(), index.name])


def decode(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `Encoder`. `array` fetches an array by its number."""
    if isinstance(node, list):
        return [decode(item, array) if isinstance(item, list | dict) else item for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag in _SCALARS:
        return _SCALARS[tag][2](body)
    readers: dict[str, Callable[[Any], Any]] = {
        "text": str,
        "tuple": tuple,
        "dict": dict,
        "array": array,
        "objects": _objects,
        "interval": lambda v: pd.Interval(*v),
        "quantity": lambda v: Quantity(Kind(v[0]), tuple(v[1]), frozenset(v[2]), *v[3:]),
        "counts": lambda v: Counts(*v),
        "backing": lambda v: Recorded(v[0] and Tally(*v[0]), *v[1:]),
        "doubt": lambda v: Doubt(*v),
        "numbers": _numbers,
        "series": lambda v: pd.Series(v[0], v[1], v[0].dtype, v[2]),
        "frame": lambda v: pd.DataFrame(dict(enumerate(v[0])), v[1]).set_axis(v[2], axis=1),
        "index": lambda v: pd.Index(v[0], v[0].dtype, name=v[1], tupleize_cols=False),
        "inferred_index": lambda v: pd.Index(v[0], name=v[1], tupleize_cols=False),
        "zoned_index": lambda v: v[0].tz_localize("UTC").tz_convert(v[1]),
        "multi_index": lambda v: pd.MultiIndex(v[0], v[1], names=v[2]),
    }
    return readers[tag](decode(body, array))
