"""Rounding and masking, for output that leaves a secure data centre."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_integer
from netreg.report._content import Block, Content
from netreg.report._counts import MOVERS, dropped_note

MASK = "(D)"
# The rules of the US Census Bureau (2019): counts below each bound are rounded to its step.
_SMALLEST, _STEPS = 15, ((100, 10), (1_000, 50), (10_000, 100), (100_000, 500), (1_000_000, 1_000))
_NOT_COUNTS = ("Classes", "Types")


@public
@dataclass(frozen=True)
class Disclosure:
    """A rule for `summary`, `summary_col` and `save`. ``disclosure=True`` means these defaults.

    Figures are rounded, and masked if they rest on too few levels. Counts are rounded as at the US
    Census Bureau, and those under 15 read ``<15``. Notes that hold numbers or ids are left out. It
    checks neither dominance nor what two tables reveal together.

    Parameters
    ----------
    workers, firms : int
        The fewest distinct levels of the first term, and of the second, behind a figure.
    digits : int
        Significant digits.

    Examples
    --------
    >>> import netreg as nr
    >>> res = nr.twfe("wage ~ age | worker + firm", nr.datasets.simulate_panel(200, 10)).fit()
    >>> res.summary(disclosure=nr.Disclosure(firms=20)).as_frame().loc["age", "coef"]
    '(D)'
    """

    workers: int = 15
    firms: int = 3
    digits: int = 4

    def __post_init__(self) -> None:
        for name in ("workers", "firms", "digits"):
            check_integer(name, getattr(self, name), 1, 100 if name == "digits" else None)


def rule_from(option: object) -> Disclosure | None:
    if isinstance(option, Disclosure):
        return option
    if option is None or isinstance(option, bool):
        return Disclosure() if option else None
    raise InputError(f"disclosure must be True, False or a Disclosure; got {option!r}.")


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits - 1}e}")


def rounded_count(n: int) -> int | str:
    if n < _SMALLEST:
        return f"<{_SMALLEST}"
    step = next((step for bound, step in _STEPS if n < bound), 10 ** (len(str(n)) - 4))
    return (n + step // 2) // step * step


def released(value: Any, rule: Disclosure, is_masked: bool = False) -> Any:
    """One cell. Whole numbers are counts, and so are those in parentheses within a text."""
    if isinstance(value, bool | np.bool_) or value is None:
        return value
    if isinstance(value, numbers.Integral):
        return rounded_count(int(value))
    if isinstance(value, numbers.Real):
        return MASK if is_masked else significant(float(value), rule.digits)
    if is_masked and re.fullmatch(r"[\[(]?[-\d].*", str(value)):
        return MASK
    return re.sub(r"(?<= \()[\d,]+(?=\))", _count_in_text, value) if type(value) is str else value


def _count_in_text(found: re.Match[str]) -> str:
    n = rounded_count(int(found[0].replace(",", "")))
    return n if isinstance(n, str) else f"{n:,}"


def too_few(counts: pd.DataFrame, rule: Disclosure) -> pd.Series:
    """By row. The columns are the first side and the second, or a lone side, and any `movers`."""
    sides = [name for name in counts if name != MOVERS]
    least = dict(zip(sides[::-1], (rule.firms, rule.workers))) | {MOVERS: rule.workers}
    return counts.lt(pd.Series(least).reindex(counts.columns)).any(axis=1)


def _block(block: Block, rule: Disclosure, is_masked: bool) -> Block:
    frame, counts = block.frame, block.counts
    masked, keys = np.full(frame.shape, is_masked), frame.index
    if counts is not None and block.by_column:
        masked |= too_few(counts, rule).reindex(frame.columns, fill_value=False).to_numpy()
    elif counts is not None:
        own = keys.get_level_values(0) if block.centred else keys
        masked |= too_few(counts, rule).reindex(own, fill_value=False).to_numpy()[:, None]
    rows = [
        [v if key in _NOT_COUNTS else released(v, rule, hide) for v, hide in zip(values, hidden)]
        for key, values, hidden in zip(keys, frame.to_numpy(object), masked)
    ]
    return replace(block, frame=pd.DataFrame(rows, keys, frame.columns, dtype=object), counts=None)


def released_notes(notes: Sequence[str]) -> list[str]:
    """The notes that hold no number and no example of an id.

    Notes are free text, and a user's model may add any, so this screens the text itself. The year
    of a paper and the legend of the stars are not about the data.
    """
    harmless = re.compile(r"\(\d{4}\)|p < 0\.\d+")
    return [note for note in notes if not re.search(r"\d|such as", harmless.sub("", note))]


def disclosed(content: Content, rule: Disclosure) -> Content:
    """With a last block of the counts behind the figures."""
    if content.names_ids:
        raise InputError(
            "This table shows single workers or firms by their ids, so no rule lets it leave."
        )
    listed = [block.counts for block in content.blocks if block.counts is not None]
    if content.counts is not None:
        listed.insert(0, content.counts)
    if not listed:
        raise InputError("The counts behind these figures are not known. Compute them again.")
    is_masked = content.counts is not None and bool(too_few(content.counts, rule).any())
    counts = pd.concat([own.astype(object) for own in listed])
    counts = counts.where(counts.notna(), None)
    blocks = [_block(block, rule, is_masked) for block in content.blocks]
    blocks.append(_block(Block.of(counts, "Counts behind the figures"), rule, False))
    dropped = {why: rounded_count(n) for why, n in content.dropped.items()}
    notes = dropped_note(dropped) + released_notes(content.notes)
    notes.append(
        f"Figures have at most {rule.digits} significant digits, and counts are rounded. {MASK} "
        f"masks what rests on under {rule.workers} of the first side or {rule.firms} of the second."
    )
    main = content.main % len(content.blocks)
    return Content(content.title, blocks, notes, main, quantities=content.quantities)
