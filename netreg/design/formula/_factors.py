"""Run the code of a formula's factors on a table."""

import ast
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import ColumnNotice, Flaw, InputError, NetregError, count, warn
from netreg._types import Bools, Floats
from netreg.design.formula import _conditions
from netreg.design.formula._calls import bound, check_call, shift_arguments
from netreg.design.formula._engines import ENGINE_LOCK
from netreg.design.formula._factor_code import (
    SHIFTS,
    Exposure,
    called,
    code_of,
    column_named,
    identifier,
    is_arithmetic,
    mixes_rows,
    spelt,
    uses,
    variables,
    whole_power,
)
from netreg.design.formula._factor_values import Categories, FactorValue
from netreg.design.formula._traits import is_single_precision, rounding_errors
from netreg.design.formula._transforms import LEARNING, from_patsy, functions_of
from netreg.design.table._columns import FormulaColumn, check_bare_covariate
from netreg.design.table._table import UserTable
from netreg.design.table._time import Neighbours
from netreg.design.table._values import to_floats

_I_ARGUMENTS = ("factor_var", "var", "ref", "ref2")
_WHOLE_OPERATORS = (ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr, ast.Invert, ast.RShift)


def _inside(value: Any) -> Any:
    """The values within formulaic's or patsy's wrapper."""
    if type(value).__name__ == "_CategoricalBox":
        return value.data
    return getattr(value, "__wrapped__", value)


def _is_declared_categorical(value: Any) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return _inside(value) is not value and (
        metadata is None or metadata.kind.value == "categorical"
    )


class FactorReader:
    """It keeps the columns that it has read, and fills `states` with what transforms learn.

    Parameters
    ----------
    table, engine, states
    neighbours
        Gives the order in time of the rows that are seen, when a lag first needs it.
    functions
        They stand in for the engine's own.
    seen
        The only rows that the code sees, or None for all. Any other row is missing in the result.
    is_whole
        Whether this is the table of the fit, and neither a part of it nor new rows.
    """

    def __init__(
        self,
        table: UserTable,
        engine: str,
        states: dict[str, Any],
        neighbours: Callable[[], Neighbours],
        functions: Mapping[str, Any] | None = None,
        seen: Bools | None = None,
        is_whole: bool = True,
    ) -> None:
        self.table, self.engine, self.states, self._neighbours = table, engine, states, neighbours
        self._seen, self._is_whole = seen, is_whole
        self._rows = table if seen is None else table.taken(np.flatnonzero(seen))
        self._functions = {**functions_of(engine), **(functions or {})}
        self._columns: dict[str, FormulaColumn] = {}
        self._scope = {  # the columns are by position, so a frame of the caller's must be too
            name: self._rows.by_row(from_patsy(value), name)
            for name, value in table.scope.items()
            if not table.has(name)
        }

    def _column(self, name: str) -> FormulaColumn | None:
        name = column_named(name)
        if name not in self._columns and self.table.has(name):
            self._columns[name] = FormulaColumn.of(self._rows.column(name))
        return self._columns.get(name)

    def inputs(self, tree: ast.expr) -> dict[str, FormulaColumn]:
        return {name: found for name in sorted(variables(tree)) if (found := self._column(name))}

    def with_rounding_errors(self) -> "FactorReader | None":
        """The same, with each column of 32-bit floats that it has read off by one rounding."""
        rounded = {
            name: column.rounded(rounding_errors(column.values.to_numpy(), stream))
            for stream, (name, column) in enumerate(sorted(self._columns.items()))
            if self.table.has(name)
            and column.kind == "float"
            and is_single_precision(column.values.to_numpy())
        }
        if not rounded:
            return None
        other = copy(self)
        read = {name: column for name, column in self._columns.items() if self.table.has(name)}
        other._use_columns(read | rounded)
        return other

    def _use_columns(self, columns: dict[str, FormulaColumn]) -> None:
        self._columns = columns

    def _is_ours(self, node: ast.AST, names: tuple[str, ...]) -> bool:
        """Whether this calls one of these functions, and the user has none of that name."""
        is_plain = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return is_plain and called(node) in names and not callable(self._scope.get(called(node)))

    def _is_users(self, call: ast.Call) -> bool:
        root = call.func
        while isinstance(root, ast.Attribute):
            root = root.value
        value = self._scope.get(getattr(root, "id", ""))
        home = (
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        )
        is_library = isinstance(value, np.ufunc) or str(home).startswith(
            ("numpy", "pandas", "scipy")
        )
        return (callable(value) or isinstance(value, ModuleType)) and not is_library

    def has_shifts(self, tree: ast.expr) -> bool:
        return any(self._is_ours(node, SHIFTS) for node in ast.walk(tree))

    def _run(self, tree: ast.expr, columns: Mapping[str, pd.Series]) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        names = {**self._functions, **self._scope, "_whole_power": whole_power}
        names |= {identifier(name): value for name, value in self._scope.items()} | dict(columns)
        for name in {called(node) for node in ast.walk(tree)} & set(self._functions):
            if not callable(names[name]) and name not in variables(tree):
                names[name] = self._functions[name]  # a variable that happens to be called `scale`
        with ENGINE_LOCK, np.errstate(all="ignore"):
            return stateful_eval(code_of(tree), names, None, self.states, None)

    def _shift(self, call: ast.Call) -> ast.Name:
        """Make a lag into a column of its own."""
        if (name := spelt(call)) not in self._columns:
            shifted, steps = shift_arguments(call)
            neighbours = self._neighbours()
            periods: Any = None if self.inputs(steps) else self._run(steps, {})
            if isinstance(periods, bool) or not isinstance(periods, int | np.integer):
                raise InputError(f"{name} needs a column and a whole number, as in lag(x, 2).")
            value, missing = self._evaluate(shifted, labelled=called(call) != "diff")
            if np.shape(_inside(value)) != missing.shape:
                raise InputError(f"{name} needs one column. Shift it first, and transform it then.")
            now = pd.Series(_inside(value), copy=False)
            if now.dtype.kind in "iub":
                now = now.astype(float) if called(call) == "diff" else now.convert_dtypes()
            now = now.mask(missing)
            rows = neighbours.back(-int(periods) if called(call) == "lead" else int(periods), name)
            then = pd.Series(now.array.take(rows, allow_fill=True))
            if called(call) == "diff":
                if now.dtype.kind not in "mM":
                    to_floats(now.rename(spelt(shifted)), "The column")  # which refuses text
                then = now - then
            self._columns[name] = FormulaColumn.of(then.rename(name))
        return ast.Name(identifier(name), ast.Load())

    def _logic(self, node: Any) -> ast.Name:
        """Make an `and`, an `or` or a `not` into a column of its own."""
        if (name := f"({spelt(node)})") not in self._columns:
            operands = node.values if isinstance(node, ast.BoolOp) else [node.operand]
            truths = _conditions.combined(node.op, list(map(self._truths, operands)))
            self._columns[name] = FormulaColumn.of(pd.Series(truths, name=name).astype("boolean"))
        return ast.Name(identifier(name), ast.Load())

    def _truths(self, tree: ast.expr) -> Floats:
        value, missing = self._evaluate(tree, labelled=False)
        values = pd.Series(self._by_row(_inside(value), tree)).mask(missing)
        if not (values.isna() | values.isin([0, 1])).all():
            raise InputError(
                f"{spelt(tree)} is not true or false in each row. Compare it with something, as in "
                "'year > 2000'."
            )
        return np.where(values.isna(), np.nan, values.isin([1]))

    def truths(self, tree: ast.expr) -> Floats:
        """A condition for each row of the table: one, zero, or NaN where it is missing."""
        found = FactorValue(np.zeros(len(self._rows), bool), {None: self._truths(tree)})
        return (found if self._seen is None else found.spread(self._seen)).numbers[None]

    def _with_columns(self, node: Any) -> Any:
        """With a column of its own in place of each lag, and of each `and`, `or` and `not`."""
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node  # whose code is about single values
        if self._is_ours(node, SHIFTS):
            return self._shift(node)
        if isinstance(node, ast.Compare) and self.inputs(node):
            node = _conditions.rewritten(node)
        if _conditions.is_logic(node) and self.inputs(node):
            return self._logic(node)
        for label, inner in ast.iter_fields(node) if isinstance(node, ast.AST) else ():
            items = inner if isinstance(inner, list) else [inner]
            changed = [self._with_columns(item) for item in items]
            setattr(node, label, changed if isinstance(inner, list) else changed[0])
        return node

    def _attempt(self, tree: ast.expr, filled: set[str], labelled: bool) -> Any:
        """In floats, which cannot overflow; or in the columns' own types, where only those work or
        where the values will be labels."""
        inputs = self.inputs(tree)
        as_floats = {name: column.values for name, column in inputs.items()}
        if is_arithmetic(tree) and all(column.kind != "other" for column in inputs.values()):
            # numpy reuses its temporaries, where pandas allocates a column for each operator.
            as_floats = {name: values.to_numpy() for name, values in as_floats.items()}
        whole = [column for column in inputs.values() if column.kind in ("integer", "boolean")]
        if not whole:
            return self._run(tree, as_floats)

        def natively() -> Any:
            return self._run(tree, {k: c.native(k in filled) for k, c in inputs.items()})

        def in_floats() -> Any:
            truths = [
                k for k, c in inputs.items() if c.kind == "boolean" and self.engine == "patsy"
            ]
            if uses(tree, ast.Add, ast.Sub):
                truths = []
            return self._run(tree, as_floats | {k: inputs[k].native(k in filled) for k in truths})

        grows = uses(tree, ast.Mult, ast.Pow) or bool(
            {"power", "square"} & set(map(called, ast.walk(tree)))
        )
        adds = uses(tree, ast.Add, ast.Sub) and not any(column.is_huge for column in whole)
        wants_whole = labelled or uses(tree, *_WHOLE_OPERATORS) or "str" in variables(tree)
        is_native = wants_whole and not grows and not adds
        first, second = (natively, in_floats) if is_native else (in_floats, natively)
        try:
            return first()
        except NetregError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError):
            return second()

    def _check(self, tree: ast.expr) -> None:
        """Refuse arguments that would be misread, and comparisons that can never hold."""
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            root, *path = ast.unparse(call.func).split(".")
            function = self._scope.get(root, self._functions.get(root))
            for name in path if isinstance(function, ModuleType) else ():
                function = getattr(function, name, None)
            if isinstance(function, np.ufunc) or not self._is_users(call):
                check_call(call, function, lambda node: bool(self.inputs(node)))
        for named, other in _conditions.equalities(tree):
            is_known = variables(other) <= {*self._scope, *self._functions}
            if (column := self._column(named.id)) and is_known and not self.inputs(other):
                _conditions.check_comparable(column, self._run(other, {}), self._is_whole)

    def _by_row(self, value: Any, tree: ast.expr) -> Any:
        """One value for each row that is seen, from a single one or from those of the user's
        rows."""
        n = len(self._rows)
        if np.ndim(value) == 0:
            return np.full(n, value)
        if len(value) == n:
            return value
        if not self._rows.fits(len(value)):
            raise InputError(
                f"{spelt(tree)} has {count(len(value), 'value')} for {count(n, 'row')}."
            )
        return (self._rows.align if np.ndim(value) == 1 else self._rows.by_row)(value, spelt(tree))

    def _evaluate(self, tree: ast.expr, labelled: bool) -> tuple[Any, Bools]:
        """The value, and the rows in which it rests on something missing."""
        self._check(tree := self._with_columns(deepcopy(tree)))
        exposure, missing = Exposure.of(tree, self._is_users), np.zeros(len(self._rows), bool)
        filled = {node.id for node in exposure.watched if isinstance(node, ast.Name)}
        if mixes_rows(tree, self.table.columns) or set(LEARNING) & set(map(called, ast.walk(tree))):
            filled = set()  # a stand-in would reach other rows
        value = self._attempt(tree, filled, labelled)
        for node in exposure.watched:
            if isinstance(node, ast.Name) and (column := self._column(node.id)):
                missing |= column.missing
            elif not isinstance(node, ast.Name):
                operand = _inside(self._attempt(node, filled, False))
                if not isinstance(operand, list | tuple) and np.shape(operand) == missing.shape:
                    missing |= np.asarray(pd.isna(operand))
        for name in sorted(exposure.opaque):
            self._warn_of_filled(tree, name, _inside(value), missing)
        return value, missing

    def _warn_of_filled(self, tree: ast.expr, name: str, value: Any, missing: Bools) -> None:
        """A function that sorts rows into a few classes has probably just compared a NaN."""
        column = self._column(name)
        if column is None or not column.missing.any() or np.shape(value) != missing.shape:
            return
        classes, filled = pd.Series(value), column.missing & ~missing & ~np.asarray(pd.isna(value))
        if (
            filled.any()
            and classes.nunique() <= 10
            and classes[filled].isin(classes[~filled]).any()
        ):
            text = (
                f"{spelt(tree)} has a value in {count(int(filled.sum()), 'row')} where "
                f"{column_named(name)!r} is missing, and these are kept. Have the function return "
                "NaN there, or fill them first with .fillna()."
            )
            warn(ColumnNotice(Flaw.FILLED_BY_FUNCTION, (spelt(tree), name), text))

    def _has_whole_labels(self, tree: ast.expr, levels: pd.Index) -> bool:
        """Whether floats stand for what would have been integers."""
        kinds = {column.kind for column in self.inputs(tree).values()}
        is_whole = levels.dtype.kind == "f" and bool((levels == np.round(levels)).all())
        return (
            is_whole and kinds <= {"integer", "boolean"} and bool(kinds) and not uses(tree, ast.Div)
        )

    def _categories(self, tree: ast.expr, value: Any, missing: Bools) -> Categories:
        inner = (
            tree.args[0]
            if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args
            else tree
        )
        found = Categories.of(spelt(inner), _inside(value))
        if uses(tree, ast.Mult, ast.Pow, ast.Add, ast.Sub) and self._has_whole_labels(
            tree, found.levels
        ):
            found = replace(found, levels=pd.Index([int(level) for level in found.levels]))
        return replace(found, codes=np.where(missing, np.int32(-1), found.codes))

    def _is_constant(self, tree: ast.expr) -> bool:
        """Whether this gives a level or a list of levels, and not a value for each row."""
        if self.inputs(tree):
            return False
        value = self._run(tree, {})
        is_listed = isinstance(value, list | tuple | range | set)
        return is_listed or np.ndim(value) == 0 or not self._rows.fits(len(value))

    def _check_labels(self, tree: ast.expr, value: Any) -> None:
        """Text that passes through functions is checked as a bare column is. One that converts it
        says that the user knows."""
        columns = self.inputs(tree).values()
        is_converted = any(
            isinstance(node, ast.Attribute) and node.attr in ("astype", "str", "dt")
            for node in ast.walk(tree)
        )
        if not is_converted and any(column.kind == "other" for column in columns):
            check_bare_covariate(pd.Series(value, copy=False).rename(spelt(tree)))

    def _indicators(self, call: ast.Call) -> FactorValue:
        """fixest's ``i(factor, var, ref=, ref2=)``."""
        usage = "i(year, treated, ref=2004)"
        given = bound(call, _I_ARGUMENTS, usage)
        if "var" in given and self._is_constant(given["var"]):
            if "ref" in given:
                raise InputError(f"The second argument of {spelt(call)} must be a column.")
            given["ref"] = given.pop("var")
        if "ref2" in given and "var" not in given:
            raise InputError(f"{spelt(call)} has ref2=, but no second factor for it to be of.")
        if any(self.inputs(given[name]) for name in ("ref", "ref2") if name in given):
            raise InputError(f"A reference in {spelt(call)} is a column. Write it as in {usage}.")
        first = self._read(given["factor_var"], as_categories=True)
        second = FactorValue(first.missing)
        if "var" in given:
            second = self._read(given["var"], as_categories="ref2" in given)
        if len(second.numbers) > 1 or second.references is not None:
            raise InputError(f"The second argument of {spelt(call)} must be one column.")
        stated: list[Any] = [self._run(given[k], {}) if k in given else [] for k in ("ref", "ref2")]
        categories = first.categories + second.categories
        return FactorValue(
            first.missing | second.missing,
            {spelt(given["var"]): column for column in second.numbers.values()},
            categories,
            references=tuple(
                list(r) if types.is_list_like(r) else [r] for r in stated[: len(categories)]
            ),
        )

    def read(self, tree: ast.expr, as_categories: bool = False) -> FactorValue:
        """The value of a factor, for each row of the table."""
        found = self._read(tree, as_categories)
        return found if self._seen is None else found.spread(self._seen)

    def _read(self, tree: ast.expr, as_categories: bool) -> FactorValue:
        if isinstance(tree, ast.Call) and self._is_ours(tree, ("i",)):
            return self._indicators(tree)
        if (
            isinstance(tree, ast.Name)
            and not as_categories
            and self.table.has(column_named(tree.id))
        ):
            check_bare_covariate(self._rows.column(column_named(tree.id)))
        value, missing = self._evaluate(tree, as_categories or called(tree) in ("C", "hashed"))
        inner = _inside(value)
        origin = None if inner is value else value
        if not isinstance(inner, dict):
            inner = self._by_row(inner, tree)
            dtype = inner.dtype if hasattr(inner, "dtype") else np.asarray(inner).dtype
            is_truth = types.is_bool_dtype(dtype) and self.engine == "patsy"
            is_label = np.ndim(inner) == 1 and (is_truth or not types.is_numeric_dtype(dtype))
            is_declared = as_categories or _is_declared_categorical(value)
            if is_declared or (is_label and dtype.kind not in "mM"):
                if not is_declared and not isinstance(tree, ast.Name):
                    self._check_labels(tree, inner)
                found = self._categories(tree, inner, missing)
                return FactorValue(found.codes < 0, categories=(found,), origin=origin)
            if dtype.kind in "mM":
                raise InputError(f"{spelt(tree)} is dates or durations. Convert it to a number.")
        is_ours = is_arithmetic(tree) and type(inner) is np.ndarray and inner.shape == missing.shape
        numbers: dict[Any, Floats] = (
            {None: inner.astype(float, copy=False)}
            if is_ours
            else self._numbers(value if origin is not None else inner)
        )
        for column in numbers.values():
            missing |= np.isnan(column)
        return FactorValue(missing, numbers, origin=origin)

    @staticmethod
    def _numbers(value: Any) -> dict[Any, np.ndarray]:
        """Copies, since the code may have returned the user's own arrays."""
        from formulaic.utils.cast import as_columns

        columns = _inside(as_columns(value))
        if not isinstance(columns, dict):
            columns = {None: columns}
        return {
            label: pd.Series(_inside(column), copy=False).to_numpy(float, True, np.nan)
            for label, column in columns.items()
            if not str(label).startswith("__")
        }
