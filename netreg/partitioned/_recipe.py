"""Make a formula mean in every partition what it would mean on the whole table.

Two things are learned first: the states of its transforms, and a few *witness* rows that show
every category. An expression that looks at other rows in any other way is refused.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import NetregError, unsupported
from netreg._types import Floats
from netreg.design._expressions import check_dummies, engine_frame, explain, is_plain
from netreg.design._formula import Formula, is_name
from netreg.design._table import Scope, UserTable
from netreg.partitioned._graphs import Delayed, compute, each, merged, persist
from netreg.partitioned._transform_states import LEARNERS, options_of

OUTCOME, COVARIATES = "~", ""
_AS_A_COLUMN = "Compute it as a column of the Dask DataFrame first."


class _Unlearned(Exception):
    """A transform was reached whose state is not known yet."""

    def __init__(self, name: str, options: dict[str, Any], key: str, values: Any) -> None:
        super().__init__(name, options, key, values)
        self.name, self.options, self.key, self.values = name, options, key, values


def _watched(name: str, states: dict[str, Any]) -> Callable[..., Any]:
    from formulaic.transforms import TRANSFORMS

    def transform(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        kwargs = {k: v for k, v in kwargs.items() if not k.startswith("_")}
        options = options_of(TRANSFORMS[name], *args, **kwargs)
        if _state or options.get("raw"):
            return TRANSFORMS[name](x, *args, _state=_state, **kwargs)
        key = next(key for key, state in states.items() if state is _state)
        raise _Unlearned(name, options, key, np.asarray(x, float))

    transform.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return transform


def _as_frame(value: Any) -> pd.DataFrame:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = {k: np.asarray(v) for k, v in value.items() if not str(k).startswith("__")}
    return pd.DataFrame(value).reset_index(drop=True)


def _same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    if first.shape != second.shape:
        return False
    if all(map(types.is_numeric_dtype, [*first.dtypes, *second.dtypes])):
        return np.allclose(first.to_numpy(float), second.to_numpy(float), 1e-12, 0, equal_nan=True)
    return first.astype(str).to_numpy().tolist() == second.astype(str).to_numpy().tolist()


@dataclass(frozen=True)
class Expression:
    """One side of a formula, for formulaic. `empty` is the whole table without its rows."""

    text: str
    empty: pd.DataFrame
    scope: dict[str, Any]
    states: dict[str, Any] = field(default_factory=dict)
    witnesses: pd.DataFrame | None = None

    def _frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        return engine_frame(UserTable.of(rows), self.text)[0]

    def _evaluate(self, factor: Any, frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
        """A factor's values, and whether they are categories."""
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        states, columns = deepcopy(self.states), dict(frame.items())
        watched = {name: _watched(name, states) for name in LEARNERS}
        names = LayeredMapping(
            LayeredMapping(columns, name="data"), self.scope, watched, TRANSFORMS
        )
        if factor.eval_method.value != "lookup":
            with np.errstate(all="ignore"):
                value = stateful_eval(factor.expr, names, None, states, None)
        elif factor.expr in columns:
            value = columns[factor.expr]
        else:
            raise UserTable.of(self.empty).unknown(factor.expr)
        if unknown := [key for key, state in states.items() if state and key not in self.states]:
            raise unsupported(f"The transform {unknown[0]}", _AS_A_COLUMN)
        values, kind = _as_frame(value), getattr(value, "__formulaic_metadata__", None)
        declared = kind is not None and kind.kind.value == "categorical"
        return values, declared or not all(map(types.is_numeric_dtype, values.dtypes))

    def _factors(self, frame: pd.DataFrame) -> list[tuple[Any, pd.DataFrame, bool]]:
        import formulaic

        try:
            factors = dict.fromkeys(
                f for term in formulaic.Formula(self.text) for f in term.factors
            )
            wanted = [factor for factor in factors if factor.eval_method.value != "literal"]
            return [(factor, *self._evaluate(factor, frame)) for factor in wanted]
        except (NetregError, _Unlearned, MemoryError):
            raise
        except Exception as error:  # a formula runs the user's code, which can raise anything
            named = RuntimeError(f"{type(error).__name__}: {error}")
            raise explain(named, UserTable.of(self.empty), frame, self.text) from error

    def _checked_rows(self, factor: Any, values: pd.DataFrame, frame: pd.DataFrame) -> list[int]:
        """The extreme rows and a few others, each of which must give the same value by itself."""
        rows = np.linspace(0, len(frame) - 1, 6).astype(int).tolist()
        first = values.iloc[:, 0]
        if len(values) == len(frame) and types.is_numeric_dtype(first) and first.notna().any():
            rows += [int(first.argmin()), int(first.argmax())]
        for row in set(rows) if factor.eval_method.value == "python" else ():
            try:
                alone = self._evaluate(factor, frame.iloc[[row]].reset_index(drop=True))[0]
            except Exception:  # as pd.qcut does on one row
                alone = pd.DataFrame()
            if len(values) != len(frame) or not _same(alone, values.iloc[[row]]):
                raise unsupported(
                    f"{factor.expr}, whose value depends on other rows,", _AS_A_COLUMN
                )
        return rows

    def witnesses_in(self, rows: pd.DataFrame) -> pd.DataFrame | _Unlearned | None:
        if len(rows) == 0:
            return None
        frame = self._frame(rows)
        check_dummies(frame, self.text)
        try:
            factors = self._factors(frame)
        except _Unlearned as found:
            return _Unlearned(found.name, found.options, found.key, None)
        chosen = [row for f, values, _ in factors for row in self._checked_rows(f, values, frame)]
        complete = np.ones(len(frame), bool)
        for _, values, _ in factors:
            complete &= values.notna().all(axis=1).to_numpy()
        chosen += np.flatnonzero(complete)[:1].tolist()
        for _, values, is_categorical in factors:
            if is_categorical:
                chosen += values[complete].drop_duplicates().index.tolist()
        # Categories keep their full dtype, which holds their order.
        kept = {name: rows[name].array for name in frame if rows[name].dtype == "category"}
        return frame.assign(**kept).iloc[np.unique(chosen)]

    def check(self, rows: pd.DataFrame) -> None:
        """Refuse an expression that depends on other rows here."""
        frame = self._frame(rows)
        for factor, values, _ in self._factors(frame):
            self._checked_rows(factor, values, frame)

    def argument_in(self, rows: pd.DataFrame) -> Floats:
        """The argument of the first transform whose state is not known."""
        try:
            if len(rows):
                self._factors(self._frame(rows))
        except _Unlearned as found:
            return found.values
        return np.empty(0)

    def spec(self) -> Any:
        """Formulaic's record of the columns, which is rebuilt where it is used."""
        import formulaic

        assert self.witnesses is not None
        spec = formulaic.ModelSpec(
            formulaic.Formula(self.text), transform_state=deepcopy(self.states)
        )
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(self._frame(self.witnesses), context=self.scope).model_spec


def _witnesses(rows: pd.DataFrame, expression: Expression) -> Any:
    return expression.witnesses_in(rows)


def _argument(rows: pd.DataFrame, expression: Expression) -> Floats:
    return expression.argument_in(rows)


def _merge_witnesses(found: list[Any], expression: Expression) -> Any:
    found = [item for item in found if item is not None]
    for item in found:
        if isinstance(item, _Unlearned):
            return item
    # Checking again catches what is constant within partitions, such as year - year.min().
    return expression.witnesses_in(pd.concat(found, ignore_index=True)) if found else None


def _learn(expression: Expression, partitions: list[Delayed]) -> Expression:
    while True:
        search = merged(each(_witnesses, partitions, expression), _merge_witnesses, expression)
        (found,) = compute(search)
        if not isinstance(found, _Unlearned):
            return replace(expression, witnesses=found)
        vectors = persist(each(_argument, partitions, expression))
        state = LEARNERS[found.name](vectors, found.options)
        expression = replace(expression, states=expression.states | {found.key: state})


def learn(
    formula: Formula, empty: pd.DataFrame, scope: Scope, partitions: list[Delayed]
) -> dict[str, Expression]:
    """The sides of the formula that are more than plain numeric columns."""
    texts = {}
    if formula.outcome is not None and not is_name(formula.outcome):
        texts[OUTCOME] = f"0 + {formula.outcome}"
    if not is_plain(UserTable.of(empty), formula.covariates, formula.absorbs_intercept):
        texts[COVARIATES] = formula.covariates
    return {
        side: _learn(Expression(text, empty, dict(scope)), partitions)
        for side, text in texts.items()
    }
