"""The Python code of one factor of a formula: what it reads, and what it makes of a NaN."""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from netreg._errors import InputError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SHIFTS = ("lag", "lead", "diff")
# Calls that say what to do with a missing value.
_HANDLERS = _words(
    """
    fillna isna isnull notna notnull isnan isfinite nan_to_num fmax fmin combine_first ffill
    bfill interpolate
    """
)
# Calls whose value in one row depends on other rows.
_MIXERS = _words(
    """
    mean sum prod min max std var median quantile percentile average ptp count len nunique
    unique mode value_counts rank argsort sort sort_values shift roll diff pct_change cumsum
    cumprod cummax cummin groupby transform rolling expanding ewm ffill bfill interpolate qcut
    factorize nanmean nansum nanmin nanmax nanstd nanvar nanmedian nanquantile nanpercentile
    """
)
# Calls that turn a missing value into an answer, as a comparison does.
_PREDICATES = _words(
    """
    gt ge lt le eq ne between isin greater greater_equal less less_equal equal not_equal isclose
    digitize searchsorted astype logical_and logical_or logical_not contains startswith endswith
    """
)
_TOKENS = re.compile(r"""`([^`]*)`|(?<![\w.])Q\(\s*(["'])(.*?)\2\s*\)|"[^"]*"|'[^']*'""")


def identifier(column: str) -> str:
    """A name for any column in Python code, from which `column_named` gets it back."""
    return f"_column_{column.encode().hex()}"


def column_named(name: str) -> str:
    return bytes.fromhex(name[8:]).decode() if name.startswith("_column_") else name


def spelt(node: ast.AST) -> str:
    """As the user would write it."""
    return re.sub(r"_column_[0-9a-f]+", lambda name: column_named(name[0]), ast.unparse(node))


def called(node: ast.AST) -> str:
    """The last name of a call's function, and nothing for any other node."""
    if not isinstance(node, ast.Call):
        return ""
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _receiver(call: ast.Call) -> list[ast.expr]:
    return [call.func.value] if isinstance(call.func, ast.Attribute) else []


def operands(call: ast.Call) -> list[ast.expr]:
    return [*_receiver(call), *call.args, *(keyword.value for keyword in call.keywords)]


def variables(node: ast.AST) -> set[str]:
    """The names that are read and not called."""
    functions = {id(inner.func) for inner in ast.walk(node) if isinstance(inner, ast.Call)}
    return {n.id for n in ast.walk(node) if isinstance(n, ast.Name) and id(n) not in functions}


def uses(node: ast.AST, *operators: type) -> bool:
    return any(isinstance(inner, operators) for inner in ast.walk(node))


def is_arithmetic(node: ast.AST) -> bool:
    """Whether this is ``I()`` around nothing but operators, names and numbers."""
    plain = (ast.BinOp, ast.UnaryOp, ast.Name, ast.Constant, ast.operator, ast.unaryop, ast.Load)
    if not isinstance(node, ast.Call) or ast.unparse(node.func) != "I" or len(operands(node)) != 1:
        return False
    inner = operands(node)[0]
    return isinstance(inner, ast.BinOp) and all(isinstance(n, plain) for n in ast.walk(inner))


def _is_mixer(node: ast.AST) -> bool:
    is_shift = (
        isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and called(node) in SHIFTS
    )
    by_row = any(keyword.arg == "axis" for keyword in getattr(node, "keywords", ()))
    return called(node) in _MIXERS and not is_shift and not by_row


def mixes_rows(node: ast.AST, columns: Collection[str]) -> bool:
    calls = [inner for inner in ast.walk(node) if _is_mixer(inner)]
    return any(column_named(name) in columns for call in calls for name in variables(call))


class _CountTruths(ast.NodeTransformer):
    """numpy adds two truth values by "or"."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and self._is_truth(node.left):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        return node

    def _is_truth(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
            return self._is_truth(node.left) and self._is_truth(node.right)
        tests = _PREDICATES - {"astype"} | {"isna", "isnull", "notna", "notnull", "isnan"}
        return isinstance(node, ast.Compare) or called(node) in tests


def whole_power(base: Any, exponent: int) -> Any:
    """``base ** exponent``. numpy is several times slower for the cube of a negative float."""
    if getattr(base, "dtype", None) != "float64":
        return base**exponent
    product = base * base
    for _ in range(exponent - 2):
        product *= base
    return product


class _Powers(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        exponent = getattr(node.right, "value", None)
        if not (isinstance(node.op, ast.Pow) and type(exponent) is int and 3 <= exponent <= 8):
            return node
        return ast.Call(ast.Name("_whole_power", ast.Load()), [node.left, node.right], [])


def code_of(tree: ast.expr) -> str:
    """The text to run, in which ``_whole_power`` must stand for `whole_power`."""
    return ast.unparse(_Powers().visit(deepcopy(tree)))


def with_plain_names(code: str) -> str:
    """With an `identifier` for each name that is in backticks or in ``Q()``."""

    def plain(token: re.Match[str]) -> str:
        name = token[1] if token[1] is not None else token[3]
        return token[0] if name is None else f" {identifier(name)} "

    return _TOKENS.sub(plain, code)


@lru_cache(maxsize=1024)
def parse_code(code: str) -> ast.expr:
    """The tree is shared between calls, so copy it before changing it."""
    tree = ast.parse(with_plain_names(code).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            is_logic = isinstance(node.right, ast.Compare | ast.Name | ast.Call)
            if not is_logic:
                raise InputError(
                    f"In {code}, ^ is Python's exclusive or, not a power. Write "
                    f"{code.replace('^', '**')}."
                )
    return ast.fix_missing_locations(_CountTruths().visit(tree))


@dataclass(frozen=True)
class Exposure:
    """Where a missing value could turn into a number unnoticed.

    A row is missing if any of the `watched` expressions is. `opaque` are the names that go into a
    function of the user's own, which may or may not mean to fill them.
    """

    watched: list[ast.expr]
    opaque: set[str]

    @classmethod
    def of(cls, tree: ast.expr, is_own: Callable[[ast.Call], bool]) -> "Exposure":
        handled: set[str] = set()
        opaque: set[str] = set()

        def visit(node: ast.AST, reaches: bool) -> Iterator[ast.expr]:
            """`reaches` says whether a missing value here should make the whole missing."""
            inner: list[ast.expr] = [
                n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)
            ]
            if isinstance(node, ast.Call):
                inner = operands(node)
            is_nan_test = isinstance(node, ast.Compare) and len(set(map(ast.dump, inner))) == 1
            if isinstance(node, ast.Name):
                yield from [node] if reaches else []
            elif called(node) in _HANDLERS or is_nan_test:
                handled.update(
                    *map(variables, inner if called(node) in ("fmax", "fmin") else inner[:2])
                )
            elif isinstance(node, ast.Compare) or called(node) in _PREDICATES:
                yield from (operand for operand in inner if variables(operand))
                yield from (found for operand in inner for found in visit(operand, True))
            elif isinstance(node, ast.Call) and called(node) in ("where", "mask", "select"):
                for operand in inner:  # a branch that is not taken may be missing
                    yield from visit(operand, operand in node.args[:1])
            elif isinstance(node, ast.Call) and is_own(node):
                opaque.update(variables(node))
                yield from (found for operand in inner for found in visit(operand, False))
            elif not _is_mixer(node):
                yield from (found for operand in inner for found in visit(operand, reaches))

        found = {ast.dump(node): node for node in visit(tree, True)}
        watched = [node for node in found.values() if not variables(node) <= handled]
        return cls(watched, opaque - handled)
