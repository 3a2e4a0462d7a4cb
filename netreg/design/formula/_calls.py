"""Check the arguments of the functions in a formula, so that none is ignored or misread."""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from netreg._errors import InputError
from netreg.design.formula._factor_code import called, spelt
from netreg.design.formula._transforms import LEARNING

# Other packages' names for the number of periods. In numpy, diff's `n` is its order instead.
_PERIODS = ("periods", "k", "offset", "lag", "lags")


def bound(call: ast.Call, names: Sequence[str], usage: str) -> dict[str, ast.expr]:
    """The arguments by name. The first must be given, and none may be unknown or given twice."""
    given = dict(zip(names, call.args))
    fault = "has too many arguments" if len(call.args) > len(names) else ""
    for keyword in call.keywords:
        if keyword.arg not in names:
            fault = f"has the unknown argument {keyword.arg}="
        elif keyword.arg in given:
            fault = f"gives {keyword.arg} twice"
        given[str(keyword.arg)] = keyword.value
    if fault or not call.args:
        raise InputError(f"{spelt(call)} {fault or 'needs a column'}. Write {usage}.")
    return given


def shift_arguments(call: ast.Call) -> tuple[ast.expr, ast.expr]:
    """What a lag, a lead or a difference shifts, and by how many periods."""
    name = called(call)
    synonyms = _PERIODS if name == "diff" else (*_PERIODS, "n")
    keywords = [
        ast.keyword("periods" if own.arg in synonyms else own.arg, own.value)
        for own in call.keywords
    ]
    usage = f"{name}(x) or {name}(x, 2), or {name}(x).fillna(0) to fill the gaps"
    given = bound(ast.Call(call.func, call.args, keywords), ("x", "periods"), usage)
    if (inner := called(given["x"])) in ("C", "i"):
        raise InputError(f"{spelt(call)} would shift dummies. Write {inner}({name}(x)) instead.")
    return given["x"], given.get("periods", ast.Constant(1))


def check_call(call: ast.Call, function: Any, reads_columns: Callable[[ast.expr], bool]) -> None:
    """`function` is what the call calls, if that is known."""
    if isinstance(function, np.ufunc) and (
        len(call.args) > function.nin or {"out", "where"} & {own.arg for own in call.keywords}
    ):
        raise InputError(
            f"{spelt(call)} has too many arguments: np.{function.__name__} takes "
            f"{function.nin}, and would write its result into the next. Nest the calls, as in "
            "np.maximum(a, np.maximum(b, c))."
        )
    options = [*call.args[1:], *(own.value for own in call.keywords if own.arg != "knots")]
    columns = [own for own in options if isinstance(own, ast.Name) and reads_columns(own)]
    if columns and call.args and isinstance(call.func, ast.Name) and called(call) in LEARNING:
        raise InputError(
            f"{called(call)}() takes one column, and would read {spelt(columns[0])} in "
            f"{spelt(call)} as an option. To work within groups, compute a column first."
        )
