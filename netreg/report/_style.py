"""Turn the frames of a summary into text: words for keys, and one number format for a column."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netreg._errors import check_integer
from netreg.report._content import Block, Content
from netreg.report._counts import dropped_note
from netreg.report._disclosure import MASK, disclosed, rule_from
from netreg.report._format import label, number
from netreg.report._words import Words

_DIGITS, _MORE = 4, 4
_COEFFICIENTS = ("coef", "std err", "naive err")


def _is_float(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)


def _specification(
    values: Sequence[Any], essential: Sequence[Any], digits: int, grows: bool
) -> str:
    """If it `grows`, the decimals show two digits of the typical value and of each essential
    one."""
    sizes = np.abs([v for v in values if _is_float(v) and np.isfinite(v)])
    if not len(sizes) or not sizes.any():
        return f",.{digits}f"
    least = [np.median(sizes[sizes > 1e-9 * sizes.max()])]
    least += [abs(v) for v in essential if _is_float(v) and abs(v) > 1e-12 * sizes.max()]
    needed = max(1 - int(np.floor(np.log10(min(least)))), digits) if grows else digits
    if sizes.max() >= 1e12 or needed > digits + _MORE:
        return f".{max(digits - 2, 1)}e"
    return f",.{needed}f"


def _cell(value: Any, specification: str, words: Words, limit: int | None) -> str:
    """With a `limit`, no zeros are added to so many significant digits."""
    if not _is_float(value):
        return words.value(value) if isinstance(value, str) else label(number(value))
    if limit is not None and specification.endswith("f") and np.isfinite(value) and value:
        decimals = min(int(specification[2:-1]), limit - 1 - int(np.floor(np.log10(abs(value)))))
        specification = f",.{max(decimals, 0)}f"
    text = format(float(value), specification)
    return text.lstrip("-") if not text.strip("-0.,") else text


def _facts(block: Block, words: Words, digits: int) -> Block:
    rows = [
        [words.row(key), words.value(v) if isinstance(v, str) else label(number(v, digits))]
        for key, v in block.frame["value"].items()
    ]
    return replace(block, rows=[[name, label(text)] for name, text in rows])


def _table(block: Block, words: Words, digits: int, grows: bool, limit: int | None) -> Block:
    frame = block.frame
    kinds = list(frame.index.get_level_values(1)) if block.centred else [""] * len(frame)
    follows = [kind == "coef" for kind in kinds]
    is_coefficient = np.logical_or(follows, [False, *follows][: len(follows)])
    columns = []
    for at, name in enumerate(frame.columns):
        values = list(frame.iloc[:, at].to_numpy(object))
        essential = [v for v, own in zip(values, is_coefficient) if own or name in _COEFFICIENTS]
        if block.centred and block.by_column:  # which mixes every kind of figure
            wanted = _specification(essential or [1.0], essential, digits, grows)
        elif str(name).startswith("P>"):
            wanted = ",.3f"
        else:
            wanted = _specification(values, essential, digits, grows)
        columns.append([_cell(value, wanted, words, limit) for value in values])
    rows = []
    for key, kind, (name, *old), *cells in zip(frame.index, kinds, block.rows, *columns):
        if kind == "std err":
            name, cells = "", [c if c in ("", MASK) else f"({c})" * (c != "nan") for c in cells]
        elif not (block.centred and block.by_column):
            name = words.row(key[0] if block.centred else key)
        elif key[0] == "Decomposition":
            cells = list(map(words.estimator, cells))
        elif kind == "coef":
            cells = [c + "*" * text.count("*") * (c != MASK) for c, text in zip(cells, old)]
        rows.append([name, *cells])
    is_final = block.centred and block.by_column
    header = block.header if is_final else ["", *map(words.heading, frame.columns)]
    if "coef" not in frame:  # which keeps the headings of statsmodels
        header = ["Std. error" if name == "std err" else name for name in header]
    return replace(block, header=header, rows=rows)


def styled(
    content: Content,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
    disclosure: object = False,
    grows: bool = False,
) -> Content:
    """Given `digits` are the decimals of every column, unless it `grows` as the default does."""
    if digits is not None:
        check_integer("digits", digits, 0, 100)
    rule, words = rule_from(disclosure), Words(labels, content.quantities)
    content, limit = (content, None) if rule is None else (disclosed(content, rule), rule.digits)
    blocks = []
    for block in content.blocks:
        own = (block.digits or _DIGITS) if digits is None else digits
        if block.header:
            block = _table(block, words, own, grows or digits is None, limit)
        else:
            block = _facts(block, words, own)
        blocks.append(replace(block, title=words.row(block.title)))
    notes = list(map(words.note, [*dropped_note(content.dropped), *content.notes]))
    return replace(
        content,
        title=words.text(content.title),
        notes=notes,
        blocks=blocks,
        counts=None,
        dropped={},
    )
