"""Integer codes: compact them, combine them, and sum within them, in linear time."""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, prefetch
from netreg.linalg.runtime._threads import in_pieces


@kernel
def _add_at(codes: Ints, values: Floats, out: Floats) -> None:
    for i in range(len(codes)):
        prefetch(out, codes[min(i + AHEAD, len(codes) - 1)])
        out[codes[i]] += values[i]


@kernel
def _count_at(codes: Ints, out: Ints) -> None:
    for i in range(len(codes)):
        prefetch(out, codes[min(i + AHEAD, len(codes) - 1)])
        out[codes[i]] += 1


@kernel
def _distribute(codes: Ints, order: Ints, cursor: Ints, out: Ints) -> None:
    last = len(order) - 1
    for k, i in enumerate(order):
        prefetch(codes, order[min(k + 3 * AHEAD, last)])
        prefetch(cursor, codes[order[min(k + 2 * AHEAD, last)]])
        prefetch(out, cursor[codes[order[min(k + AHEAD, last)]]])
        out[cursor[codes[i]]] = i
        cursor[codes[i]] += 1


@kernel
def _number_pairs(
    second: Ints, order: Ints, starts: Ints, slot: Ints, codes: Ints, heads: Ints
) -> int:
    """Number the distinct values of `second` in each run of `order`. `slot` starts below zero."""
    last, found = len(order) - 1, 0
    for run in range(len(starts) - 1):
        first = found
        for k in range(starts[run], starts[run + 1]):
            far, near = order[min(k + 2 * AHEAD, last)], order[min(k + AHEAD, last)]
            prefetch(second, far), prefetch(codes, far), prefetch(slot, second[near])
            if slot[second[order[k]]] < first:
                slot[second[order[k]]], heads[found] = found, order[k]
                found += 1
        gap = 1
        while gap < (found - first) // 9:
            gap = 3 * gap + 1
        while gap and found - first > 1:  # Shell's sort, which is quick on what is nearly sorted
            for k in range(first + gap, found):
                row, at = heads[k], k
                while at >= first + gap and second[heads[at - gap]] > second[row]:
                    heads[at], at = heads[at - gap], at - gap
                heads[at] = row
            gap //= 3
        for k in range(first, found):
            slot[second[heads[k]]] = k
        for k in range(starts[run], starts[run + 1]):
            codes[order[k]] = slot[second[order[k]]]
    return found


@kernel
def _number_if_sorted(first: Ints, second: Ints, codes: Ints, heads: Ints) -> int:
    """One pass for pairs that come sorted, as they often do. Gives up with −1 otherwise."""
    found, previous = 0, -1
    for i in range(len(first)):
        key = np.int64(first[i]) << 32 | second[i]
        if key < previous:
            return -1
        if key > previous:
            heads[found] = i
            found += 1
        codes[i], previous = found - 1, key
    return found


@kernel
def _take(values: Floats, codes: Ints, out: Floats) -> None:
    for i in range(len(codes)):
        prefetch(values, codes[min(i + AHEAD, len(codes) - 1)])
        out[i] = values[np.uint32(codes[i])]


def take(values: np.ndarray, codes: Ints, spare: np.ndarray | None = None) -> np.ndarray:
    """``values[codes]``, without numpy's 64-bit copy of the codes. It overwrites any `spare`."""
    out = np.empty(len(codes), values.dtype) if spare is None else spare[: len(codes)]
    in_pieces(lambda piece: _take(values, codes[piece], out[piece]), len(codes))
    return out


def _laid_out(values: np.ndarray, dtype: type) -> np.ndarray:
    array: np.ndarray = np.asarray(values, dtype, order="C")  # a tenth of the time of np.require
    return array if array.flags.writeable else array.copy()


def as_codes(values: Ints) -> Ints:
    """The one layout that kernels take, so that each is compiled once."""
    return _laid_out(values, np.int32)


def as_floats(values: Floats) -> Floats:
    return _laid_out(values, np.float64)


def group_count(codes: Ints, size: int) -> Ints:
    out = np.zeros(size, np.int64)
    _count_at(as_codes(codes), out)
    return out


def group_sum(codes: Ints, values: Floats | None, size: int) -> Floats:
    """Sum `values` (ones, if None) within each code, without bincount's 64-bit copy."""
    if values is None:
        return group_count(codes, size).astype(float)
    out = np.zeros(size)
    _add_at(as_codes(codes), as_floats(values), out)
    return out


def group_mean(codes: Ints, values: Floats, weights: Floats | None, size: int) -> Floats:
    """Weighted mean within each code; zero where a code has no weight."""
    total = group_sum(codes, weights, size)
    sums = group_sum(codes, values if weights is None else values * weights, size)
    return np.divide(sums, total, out=np.zeros(size), where=total > 0)


def offsets(counts: Ints) -> Ints:
    """The CSR index pointer for rows of these lengths."""
    out = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=out[1:])
    return out


def group_order(codes: Ints, size: int, order: Ints | None = None) -> tuple[Ints, Ints]:
    """Stable counting sort of `order` (default: all rows) by code: the rows, and their offsets."""
    codes = as_codes(codes)
    starts = offsets(group_count(codes, size))
    out = np.empty(len(codes), np.int32)
    rows = np.arange(len(codes), dtype=np.int32) if order is None else as_codes(order)
    _distribute(codes, rows, starts[:-1].copy(), out)
    return out, starts


def combine(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Code the distinct pairs in sorted order. Also return one row that holds each pair."""
    first, second = as_codes(first), as_codes(second)
    codes, heads = np.empty(len(first), np.int32), np.empty(len(first), np.int32)
    if (found := _number_if_sorted(first, second, codes, heads)) >= 0:
        return codes, heads if found == len(heads) else heads[:found].copy()
    assert min(first.min(), second.min()) >= 0  # for the kernels check no bounds
    order, starts = group_order(first, int(first.max()) + 1)
    slot = np.full(int(second.max()) + 1, -1, np.int32)
    return codes, heads[: _number_pairs(second, order, starts, slot, codes, heads)].copy()


def combine_all(columns: list[Ints], first_size: int) -> tuple[Ints, Ints]:
    """`combine` for any number of columns. The first must use each of its codes."""
    codes = as_codes(columns[0])
    heads: Ints = np.empty(first_size, np.int32)
    if len(columns) == 1:
        heads[codes] = np.arange(len(codes), dtype=np.int32)
    for column in columns[1:]:
        codes, heads = combine(codes, column)
    return codes, heads


def compact(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """Close the gaps that unused codes leave. Also return the old code of each new one."""
    used = group_count(codes, size) > 0
    if used.all():
        return as_codes(codes), np.arange(size)
    return take(np.cumsum(used, dtype=np.int32) - np.int32(1), as_codes(codes)), np.flatnonzero(
        used
    )
