"""Turn ids into integer codes, in the sorted order of their labels."""

import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import BadRows, ColumnNotice, Flaw, InputError, count, warn
from netreg._types import Ints
from netreg.design.table._values import drop_levels, spelling, without_markers
from netreg.linalg.matrices._grouping import as_codes, combine_all, compact, group_count


def _check_floats(levels: pd.Index, rows: Ints, name: object, dtype: object) -> None:
    """Floats merge neighbouring integers beyond their mantissa, and nothing can part them again."""
    bits = 24 if "float32" in str(dtype).lower() or str(dtype) == "float[pyarrow]" else 53
    inexact = np.abs(levels.to_numpy(float)) >= 2.0**bits
    if inexact.any():
        raise BadRows(
            f"The ids {name!r} are floats too large to be exact in "
            f"{count(int(rows[inexact].sum()), 'row')}, such as {levels[inexact][0]:.0f}: above "
            f"2^{bits}, different ids round to one number. Read them as text or as Int64."
        )


def _spelling(level: object) -> str:
    if isinstance(level, float) and level.is_integer():
        level = int(level)
    return " ".join(unicodedata.normalize("NFKC", spelling(level)).casefold().split())


def _spellings(levels: pd.Index) -> pd.Index | None:
    """The ids without case, spacing and type; None where that can merge none of them."""
    values = levels.tolist()
    if types.infer_dtype(levels) == "string":
        joined = "".join(values)
        one_case = joined.lower() == joined or joined.upper() == joined
        if joined.isascii() and joined.isprintable() and one_case and " " not in joined:
            return None
    return pd.Index(list(map(_spelling, values)), dtype=object)


def _check_text(levels: pd.Index, codes: Ints, name: object) -> tuple[pd.Index, Ints]:
    """Blank ids, as Stata stores missing text, become missing. Near twins get a warning."""
    spellings = _spellings(levels)
    blank = np.asarray((levels if spellings is None else spellings) == "")
    if spellings is not None:
        twins = np.flatnonzero(spellings.duplicated(keep=False) & ~blank)
        if len(twins):
            first, second = levels[spellings == spellings[twins[0]]].tolist()[:2]
            text = (
                f"{count(len(twins), 'id')} in {name!r} differ from another only by case, spaces "
                f"or type, such as {first!r} and {second!r}. They count as different levels. If "
                "they are the same, clean them, as with .astype(str).str.strip().str.lower()."
            )
            warn(ColumnNotice(Flaw.NEAR_TWINS, name, text))
    codes, levels = without_markers(*drop_levels(codes, levels, blank), name)
    return levels, codes


def _plain(uniques: object) -> pd.Index:
    """Labels in the dtype that a clean frame would have."""
    levels = pd.Index(uniques)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    if levels.dtype == object:
        return levels.infer_objects()
    if types.is_numeric_dtype(levels.dtype) and hasattr(levels.dtype, "numpy_dtype"):
        return levels.astype(levels.dtype.numpy_dtype)
    return levels


def sort_order(levels: pd.Index) -> Ints:
    if levels.is_monotonic_increasing:
        return np.arange(len(levels))
    try:
        return levels.argsort()
    except TypeError:
        return np.argsort([f"{type(level).__name__} {level}" for level in levels], kind="stable")


def _encode_dense_integers(values: Ints) -> tuple[Ints, pd.Index] | None:
    """Skip hashing where the ids fill much of their range."""
    low, high = int(values.min()), int(values.max())
    if high - low >= min(4 * len(values), 2**31 - 1) or high >= 2**63:
        return None
    shifted = np.empty(len(values), np.int32)
    np.subtract(values, low, out=shifted, casting="unsafe", dtype=np.int64)
    codes, used = compact(shifted, high - low + 1)
    return codes, pd.Index(used + low)


def encode(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes, with −1 where an id is missing, and the sorted labels."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu" and len(series):
        dense = _encode_dense_integers(series.to_numpy())
        if dense is not None:
            return dense[0], dense[1].rename(series.name)
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"The ids {series.name!r} must be numbers, text or dates: {error}."
        ) from None
    levels = _plain(uniques)
    if levels.hasnans:  # Arrow keeps NaN apart from null
        codes, levels = drop_levels(codes, levels, levels.isna())
    if levels.dtype.kind == "f":
        _check_floats(
            levels, group_count(codes[codes >= 0], len(levels)), series.name, series.dtype
        )
        if (levels == np.round(levels)).all():
            levels = levels.astype(np.int64)
    elif levels.dtype == object or types.is_string_dtype(levels.dtype):
        levels, codes = _check_text(levels, codes, series.name)
    order = sort_order(levels)
    rank = np.full(len(levels) + 1, -1, np.int32)
    rank[order] = np.arange(len(levels), dtype=np.int32)
    return rank[codes], levels[order].rename(series.name)


def encode_ends(origin: pd.Series, destination: pd.Series) -> tuple[Ints, Ints, pd.Index]:
    """Code two columns over one set of nodes."""
    (first, first_levels), (second, second_levels) = encode(origin), encode(destination)
    if first_levels.dtype != second_levels.dtype:  # a common dtype could be a float
        first_levels, second_levels = first_levels.astype(object), second_levels.astype(object)
    both, levels = encode(pd.Series(first_levels.append(second_levels), name="node"))
    cut, missing = len(first_levels), np.int32(-1)
    return np.append(both[:cut], missing)[first], np.append(both[cut:], missing)[second], levels


def cross(parts: list[tuple[Ints, pd.Index]]) -> tuple[Ints, pd.Index]:
    """One level for each observed combination. No code may be missing or unused."""
    if len(parts) == 1:
        return as_codes(parts[0][0]), parts[0][1]
    codes, heads = combine_all([part[0] for part in parts], len(parts[0][1]))
    levels = pd.MultiIndex(
        levels=[labels for _, labels in parts],
        codes=[part[heads] for part, _ in parts],
        names=[labels.name for _, labels in parts],
    )
    return codes, levels


def encode_combined(columns: list[pd.Series]) -> tuple[Ints, pd.Index]:
    """`encode` for the observed combinations of several columns."""
    parts = [encode(column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    present = np.all([codes >= 0 for codes, _ in parts], axis=0)
    whole, levels = np.full(len(present), -1, np.int32), pd.Index([])
    if present.any():
        compacted = [(*compact(codes[present], len(labels)), labels) for codes, labels in parts]
        whole[present], levels = cross([(codes, labels[used]) for codes, used, labels in compacted])
    return whole, levels


def union_of_levels(parts: list[pd.Index]) -> tuple[Ints, pd.Index]:
    """Code the labels of several parts, end to end, over their sorted union."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts[0]) == 0:
        return np.empty(0, np.int32), parts[0]
    coded = []
    for depth in range(parts[0].nlevels):
        labels = [part.get_level_values(depth) for part in parts]
        if len({own.dtype for own in labels}) > 1:  # a common dtype could be a float
            labels = [own.astype(object) for own in labels]
        coded.append(encode(pd.Series(labels[0].append(labels[1:]))))
    return cross(coded)
