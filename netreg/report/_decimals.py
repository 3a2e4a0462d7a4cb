"""How many decimals each number of a table gets.

A table has one format, so that an estimate has the decimals of its standard error and of its
neighbours. A row gets more only if it would otherwise print as zero what is not.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from netreg.report._content import COEFFICIENT, ERROR, Block
from netreg.report._format import NOISE, is_p_value

# A number that needs more than so many further decimals gets an exponent.
_MORE = 4
# Columns that are not in the units of the others.
_RATIOS = ("t", "z", "statistic", "strength", "share", "implied_coverage", "reliability")


def is_float(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)


def _sizes(values: Iterable[Any]) -> np.ndarray:
    return np.abs([v for v in values if is_float(v) and np.isfinite(v) and v != 0])


def _needed(size: float, shown: int) -> int:
    """The decimals that show so many digits of a number of this size."""
    return shown - 1 - int(np.floor(np.log10(size)))


def _format(sizes: np.ndarray, decimals: int, digits: int) -> str:
    is_extreme = decimals > digits + _MORE or sizes.max(initial=0) >= 1e12
    return f".{max(digits - 2, 1)}e" if is_extreme else f",.{decimals}f"


def formats(block: Block, digits: int, grows: bool) -> np.ndarray:
    """The format of each cell. Unless it `grows`, a table has just `digits` decimals."""
    frame, kinds = block.frame, block.kinds
    cells = frame.to_numpy(object)
    in_units = np.array([not is_p_value(name) and name not in _RATIOS for name in frame], bool)
    is_coefficient = np.array(
        [
            COEFFICIENT in kinds[max(at - 1, 0) : at + 1] and kinds[at] != ""
            for at in range(len(kinds))
        ],
        bool,
    )
    sizes, decimals = _sizes(cells[~is_coefficient][:, in_units].ravel()), digits
    if grows and len(sizes):
        typical = np.median(sizes[sizes > np.sqrt(NOISE) * sizes.max()])
        decimals = max(digits, _needed(typical, 2 if not block.is_stacked else 1))
    found = np.full(cells.shape, _format(sizes, decimals, digits), object)
    for at in range(len(cells)) if grows else ():
        rows = slice(at, at + 1 + (kinds[at + 1 : at + 2] == [ERROR]))
        if kinds[at] == COEFFICIENT or (COEFFICIENT in frame and not block.is_stacked):
            own = (
                cells[rows]
                if block.is_stacked
                else cells[rows][:, frame.columns.isin([COEFFICIENT, ERROR])]
            )
            if len(own := _sizes(own.ravel())):
                found[rows] = _format(own, max(digits, _needed(own.min(), 2)), digits)
        elif kinds[at] != ERROR and rows.stop > at + 1:
            pairs = [(v, e) for v, e in cells[rows].T if is_float(v) and is_float(e) and e > 0]
            least = min((e for v, e in pairs if abs(v) >= 10.0**-decimals), default=1.0)
            if decimals < (more := _needed(least * 2, 1)) <= digits + _MORE:
                found[rows] = _format(sizes, more, digits)
    for j in np.flatnonzero(~in_units):
        found[:, j] = (
            ",.3f" if is_p_value(frame.columns[j]) else f",.{min(digits, 3) if grows else digits}f"
        )
    return found


def in_format(value: float, specification: str) -> str:
    """Zero has no sign, and an infinite bound is written as one."""
    text = format(float(value), specification)
    return text.lstrip("-") if not text.strip("-0.,") else text


def in_full(value: float, digits: int) -> str:
    """A figure that a rule has rounded, with each of its significant digits."""
    if not np.isfinite(value) or value == 0:
        return f"{abs(value) if value == 0 else value:g}"
    decimals = _needed(abs(value), digits)
    return f"{value:.{digits - 1}e}" if decimals > 12 else f"{value:,.{max(decimals, 0)}f}"
