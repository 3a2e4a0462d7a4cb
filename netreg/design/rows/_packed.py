"""An argument with a value for each row, kept in a few bits a row."""

import hashlib
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netreg.design.rows._coded_rows import CodedRows


@dataclass(frozen=True, eq=False)
class PackedColumn:
    """The compressed `codes` of each row of the user's table among the distinct `values`."""

    name: Any
    values: pd.Index
    codes: bytes

    @classmethod
    def of(cls, data: CodedRows, given: Any, role: str) -> "PackedColumn":
        own, values = pd.factorize(data.column(given, role), use_na_sentinel=False)
        codes = np.zeros(len(data.sample.mask), np.min_scalar_type(len(values)))
        codes[data.sample.mask] = own
        return cls(getattr(given, "name", None) or role, values, zlib.compress(codes.data, 1))

    def unpacked(self) -> pd.Index:
        codes = np.frombuffer(zlib.decompress(self.codes), np.min_scalar_type(len(self.values)))
        return self.values.take(codes).rename(self.name)

    def __repr__(self) -> str:
        """Equal for equal columns, and with none of their values."""
        digest = hashlib.sha256(self.codes + repr(self.values.tolist()).encode()).hexdigest()
        return f"<values {digest[:12]}>"


def packed(data: CodedRows, given: Any, role: str) -> Any:
    """A name or None stays as it is."""
    return given if isinstance(given, str | None) else PackedColumn.of(data, given, role)


def unpacked(given: Any) -> Any:
    return given.unpacked() if isinstance(given, PackedColumn) else given
