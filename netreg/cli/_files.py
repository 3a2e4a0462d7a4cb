"""Read the needed columns of a Stata, SAS, Parquet or CSV file, and write rows in its format."""

import codecs
import csv
import re
import string
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

import netreg as nr

# The form of a CSV file is judged from so many lines.
_SAMPLED_LINES = 10_000
_BLOCK = 1 << 24


class DataFile(ABC):
    """A file of rows. `suffix` is that of the rows that are written for it."""

    suffix = ".csv"

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def read(self, columns: Sequence[str], ids: Sequence[str]) -> pd.DataFrame: ...

    def write(self, rows: pd.DataFrame, path: Path) -> None:
        rows.to_csv(path, index=False)


class _Stata(DataFile):
    """As in Stata, a column with value labels holds its numbers."""

    suffix = ".dta"

    def columns(self) -> list[str]:
        with pd.read_stata(self.path, iterator=True) as reader:
            return list(reader.variable_labels())

    def read(self, columns: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
        options = {"columns": list(columns), "convert_categoricals": False, "chunksize": 500_000}
        with pd.read_stata(self.path, **options) as reader:
            return pd.concat(reader, ignore_index=True)

    def write(self, rows: pd.DataFrame, path: Path) -> None:
        rows.to_stata(path, write_index=False, version=118)


class _Sas(DataFile):
    """pandas cannot write SAS files, so its rows are written as CSV."""

    def columns(self) -> list[str]:
        with pd.read_sas(self.path, chunksize=1) as reader:
            return list(next(iter(reader)).columns)

    def read(self, columns: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
        with pd.read_sas(self.path, chunksize=200_000, encoding="latin-1") as reader:
            rows = pd.concat((chunk[list(columns)] for chunk in reader), ignore_index=True)
        # pandas reads the zero of a transport file as the smallest number of that format.
        return rows.replace(2.0**-260, 0.0)


class _Parquet(DataFile):
    suffix = ".parquet"

    def columns(self) -> list[str]:
        try:
            from pyarrow import dataset
        except ImportError:
            raise nr.InputError("Reading Parquet needs pyarrow: pip install pyarrow.") from None
        return list(dataset.dataset(self.path, partitioning="hive").schema.names)

    def read(self, columns: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
        rows = pd.read_parquet(self.path, columns=list(columns), dtype_backend="numpy_nullable")
        return rows.reset_index(drop=not set(rows.index.names) & set(columns))

    def write(self, rows: pd.DataFrame, path: Path) -> None:
        rows.to_parquet(path, index=False)


def _encoding_of(path: Path) -> str:
    """By its byte-order mark; or else UTF-8 if all of it is that, and Western European if not."""
    with path.open("rb") as file:
        block = file.read(_BLOCK)
        if block.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if b"\0" in block[:1000]:
            raise nr.InputError(
                f"{path} is not text in a known encoding. If it is CSV, name its --encoding."
            )
        name = "utf-8-sig" if block.startswith(codecs.BOM_UTF8) else "utf-8"
        decoder = codecs.getincrementaldecoder(name)()
        try:
            while block:
                decoder.decode(block)
                block = file.read(_BLOCK)
        except UnicodeDecodeError:
            return "latin-1"
    return name


def _exact_ids(ids: pd.Series) -> pd.Series:
    """From text: whole numbers if they all are such, and else the text as it stands."""
    codes, distinct = pd.factorize(ids)
    levels = pd.Series(distinct, dtype=str).str.strip()
    if (rounded := levels.str.fullmatch(r"\d[.,]\d+[Ee]\+\d+")).any():
        raise nr.InputError(
            f"The ids in {ids.name!r} were saved rounded, such as {levels[rounded].iloc[0]}, as a "
            "spreadsheet saves long numbers. Export them again as text."
        )
    if len(levels) and levels.str.fullmatch(r"-?(0|[1-9]\d{0,17})([.,]0+)?").all():
        numbers = levels.str.replace(r"[.,]0+$", "", regex=True).astype(np.int64).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(numbers[codes], codes < 0), ids.index)
    return ids


class _Csv(DataFile):
    def __init__(
        self, path: Path, sep: str | None, decimal: str | None, encoding: str | None
    ) -> None:
        super().__init__(path)
        self._encoding = encoding or _encoding_of(path)
        with path.open(encoding=self._encoding, newline="") as file:
            lines = list(islice(file, _SAMPLED_LINES))
        self._skipped = int(bool(lines and re.fullmatch(r"sep=.\s*", lines[0])))  # as Excel writes
        if not (lines := lines[self._skipped :]):
            raise nr.InputError(f"{path} is empty.")
        self._sep = (sep or "").replace("\\t", "\t") or max(
            ",;\t|", key=lambda own: len(next(csv.reader(lines, delimiter=own)))
        )
        records = csv.reader(lines, delimiter=self._sep)
        self._header, *rows = (row for row in records if "".join(row).strip())
        self._sample = rows[: _SAMPLED_LINES - 3]  # The last may be cut within a quoted field.
        self._decimal = decimal
        for number, row in enumerate(self._sample, 1):
            if len(row) != len(self._header):
                raise nr.InputError(
                    f"Row {number} of {path} has {len(row)} fields, and its header has "
                    f"{len(self._header)}. Either the separator is not {self._sep!r}, which --sep "
                    "sets, or it also stands unquoted within values, as a decimal comma may."
                )

    def columns(self) -> list[str]:
        return [name.strip() for name in self._header]

    def _marks(self, columns: Sequence[str]) -> tuple[str, str | None]:
        """The decimal mark of these columns, and any mark between their thousands."""
        places = [self.columns().index(name) for name in columns]
        values = {row[at].strip() for row in self._sample for at in places}
        commas = [v for v in values if re.fullmatch(r"[-+]?[\d.]*,\d+([Ee][-+]?\d+)?", v)]
        if self._decimal is None and commas:
            if all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value) for value in commas):
                raise nr.InputError(
                    f"The comma in numbers such as {min(commas)} may be a decimal comma, or may "
                    "mark thousands. Say which with --decimal , or --decimal ."
                )
            self._decimal = ","
        self._decimal = self._decimal or "."
        other = "." if self._decimal == "," else ","
        marked = [
            value for value in values if other in value and re.fullmatch(r"[-\d.,]{2,}", value)
        ]
        grouped = rf"-?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{self._decimal}\d+)?"
        is_grouped = marked and all(re.fullmatch(grouped, value) for value in marked)
        return self._decimal, other if is_grouped else None

    def read(self, columns: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
        if twice := [name for name in columns if self.columns().count(name) > 1]:
            raise nr.InputError(f"{self.path} has several columns named {twice[0]!r}.")
        decimal, thousands = self._marks([name for name in columns if name not in ids])
        places = {self.columns().index(name): name for name in columns}
        rows = pd.read_csv(
            self.path,
            sep=self._sep,
            encoding=self._encoding,
            skiprows=self._skipped,
            header=0,
            names=range(len(self._header)),
            index_col=False,
            usecols=list(places),
            dtype={at: str for at, name in places.items() if name in ids},
            decimal=decimal,
            thousands=thousands,
            na_values=[".", *(f".{letter}" for letter in string.ascii_lowercase)],
            low_memory=False,
        ).rename(columns=places)
        for name, first in zip(self.columns(), self._sample[0] if self._sample else ()):
            if (
                name in rows and name not in ids and re.fullmatch(r"\d\d[a-z]{3}\d{4}", first)
            ):  # as Stata exports a date
                rows[name] = pd.to_datetime(rows[name], format="%d%b%Y")
        return rows.assign(**{name: _exact_ids(rows[name]) for name in ids})

    def write(self, rows: pd.DataFrame, path: Path) -> None:
        form = {"sep": self._sep, "decimal": self._decimal, "encoding": self._encoding}
        rows.to_csv(path, index=False, **form)


def open_file(path: Path, sep: str | None, decimal: str | None, encoding: str | None) -> DataFile:
    """The format follows from the name's ending."""
    if not path.exists():
        raise nr.InputError(f"There is no file {path}.")
    kinds: dict[str, Callable[[Path], DataFile]] = {".dta": _Stata, ".sas7bdat": _Sas, ".xpt": _Sas}
    kinds |= {".parquet": _Parquet, ".pq": _Parquet}
    if (suffix := path.suffix.lower()) in kinds:
        return kinds[suffix](path)
    if suffix not in (".csv", ".tsv", ".txt"):
        known = ", ".join([*kinds, ".csv", ".tsv", ".txt"])
        raise nr.InputError(f"The name {path.name} must end in one of {known}.")
    return _Csv(path, sep, decimal, encoding)
