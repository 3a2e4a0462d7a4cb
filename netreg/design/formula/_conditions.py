"""Conditions: `and`, `or`, `not` and `in` on columns, and comparisons that can never hold."""

import ast
import io
import numbers
import tokenize
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, suggestion, warn
from netreg._types import Floats
from netreg.design.formula._factor_code import called, parse_code, with_plain_names
from netreg.design.table._columns import FormulaColumn

_WORDS = {"&": "and", "|": "or", "@": ""}
_LISTS = (ast.List, ast.Tuple, ast.Set)
# Those that `DataFrame.query` knows.
MATHEMATICS = {
    name: getattr(np, name)
    for name in (
        *("abs", "ceil", "floor", "sqrt", "exp", "expm1", "log", "log10", "log1p", "arctan2"),
        *(f"{arc}{f}{h}" for arc in ("", "arc") for f in ("sin", "cos", "tan") for h in ("", "h")),
    )
}


def _negated(node: ast.expr) -> ast.expr:
    """With `not` for each ``~`` that stands before a condition."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert | ast.Not):
        return ast.UnaryOp(ast.Not(), _negated(node.operand))
    if isinstance(node, ast.BoolOp):
        return ast.BoolOp(node.op, list(map(_negated, node.values)))
    return node


def parse_condition(text: str) -> ast.expr:
    """As in `DataFrame.query`, ``&`` and ``|`` bind as loosely as `and` and `or` do, and a variable
    may have ``@`` before it."""
    try:
        tokens = tokenize.generate_tokens(io.StringIO(with_plain_names(text).strip()).readline)
        words = [
            _WORDS.get(t.string, t.string) if t.type == tokenize.OP else t.string for t in tokens
        ]
        return _negated(parse_code(f"({' '.join(words)})"))
    except (SyntaxError, tokenize.TokenError):
        raise InputError(
            f"subset={text!r} is not a condition in Python's syntax. Write one such as "
            "\"year >= 2000 and sector == 'steel'\" or 'not tenure.isna()', with backticks around "
            "a name that has spaces."
        ) from None


def rewritten(node: ast.AST) -> ast.AST:
    """``a < x < b`` as two comparisons, and ``x in values`` or ``x == [1, 2]`` as `isin`."""
    if not isinstance(node, ast.Compare):
        return node
    if len(node.ops) > 1:
        pairs = zip([node.left, *node.comparators], node.ops, node.comparators)
        return ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])
    (op,), (values,) = node.ops, node.comparators
    is_listed = isinstance(op, ast.Eq | ast.NotEq) and isinstance(values, _LISTS)
    if not (isinstance(op, ast.In | ast.NotIn) or is_listed):
        return node
    if isinstance(values, ast.Constant):
        values = ast.List([values], ast.Load())
    found = ast.Call(ast.Attribute(node.left, "isin", ast.Load()), [values], [])
    return found if isinstance(op, ast.In | ast.Eq) else ast.UnaryOp(ast.Not(), found)


def is_logic(node: ast.AST) -> bool:
    return isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)


def combined(op: ast.AST, truths: list[Floats]) -> Floats:
    """Of ones, zeros and NaN. True or missing is true, and false and missing is false."""
    if isinstance(op, ast.Not):
        return 1 - truths[0]
    decisive = float(isinstance(op, ast.Or))
    is_decided = np.any([truth == decisive for truth in truths], axis=0)
    return np.where(is_decided, decisive, 1 - decisive + 0 * reduce(np.add, truths))


def equalities(tree: ast.expr) -> Iterator[tuple[ast.Name, ast.expr]]:
    """Each name that is tested for equality, with what it is compared with."""
    for node in ast.walk(tree):
        pairs: list[tuple[ast.expr, ast.expr]] = []
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            pairs = [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if called(node) == "isin" and len(node.args) > 1:  # numpy's
                pairs = [(node.args[0], node.args[1])]
            elif called(node) in ("eq", "ne", "isin") and node.args:
                pairs = [(node.func.value, node.args[0])]
        yield from ((name, other) for name, other in pairs if isinstance(name, ast.Name))


def _sort_of(value: Any) -> str:
    if isinstance(value, numbers.Number | np.bool_):
        return "numbers"
    return "text" if isinstance(value, str) else "bytes" if isinstance(value, bytes) else "other"


_REMEDIES = {
    "numbers": "Write the value without quotes.",
    "text": "Write the value in quotes. For the codes behind a Stata file's labels, read it with "
    "convert_categoricals=False.",
    "bytes": "Write the value as in b'text', or read the file with encoding=.",
    "other": "Compare it with a value of its own type.",
}


def check_comparable(column: FormulaColumn, compared: Any, knows_all_labels: bool) -> None:
    """Refuse values that the column can never equal: by their type, or as a label that it lacks.

    A part of a table, or a table of new rows, may lack a label that the whole has.
    """
    values, name = column.values, column.source.name
    is_labelled = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype != object and not is_labelled and column.kind == "other":
        return  # dates and periods, which pandas compares with text
    own = pd.Index([0.0] if column.kind != "other" else values.dropna().unique())
    own = values.cat.categories if is_labelled else own
    sorts = set(map(_sort_of, own[:1000]))
    wanted = list(compared) if pd.api.types.is_list_like(compared) else [compared]
    wanted = [value for value in wanted if np.ndim(value) == 0 and not pd.isna(value)]
    for value in wanted if sorts else ():
        if _sort_of(value) not in sorts and not (is_labelled and value in own):
            example = values.dropna().iloc[:1].tolist() or own[:1].tolist()
            raise InputError(
                f"{name!r} holds values such as {example[0]!r}, so it can never equal {value!r}. "
                + _REMEDIES[min(sorts)]
            )
    if is_labelled and knows_all_labels and (absent := [v for v in wanted if v not in own]):
        text = f"{name!r} has no label {absent[0]!r}, so it can never equal that."
        text += suggestion(absent[0], own) or f" Its labels are {own[:12].tolist()}."
        if len(absent) == len(wanted):
            raise InputError(text)
        warn(text)
