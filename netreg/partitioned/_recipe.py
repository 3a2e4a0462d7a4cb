"""Make a formula mean in every shard what it would mean on the whole table.

Three things are learned first: how lags count periods, the states of transforms, and the levels in
the complete rows. An expression that looks at other rows in any other way is refused.
"""

import ast
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, NetregError, collecting, unsupported
from netreg._types import Floats
from netreg.design._build import CompleteRows, NoRowsLeft, Reading, main_jobs
from netreg.design.formula._engines import read_terms
from netreg.design.formula._expressions import CategoryKey, Coding, explaining, is_plain
from netreg.design.formula._factor_code import mixes_rows
from netreg.design.formula._factor_values import FactorValue
from netreg.design.formula._factors import FactorReader
from netreg.design.formula._formula import Formula, is_name
from netreg.design.formula._transforms import skipping_missing, stateful
from netreg.design.rows._input import COVARIATES, OUTCOME, FormulaReader, ModelInput
from netreg.design.table._ids import sort_order
from netreg.design.table._table import Scope, UserTable
from netreg.design.table._time import Clock
from netreg.partitioned._graphs import Delayed, compute, each, merged, persist
from netreg.partitioned._transform_states import LEARNERS, options_of

INDEX = "__index"
_AS_A_COLUMN = "Compute it as a column of the Dask DataFrame first."
IN_ONE_SHARD = " (The count is that of one partition.)"


def in_one_shard(error: InputError) -> InputError:
    """The same error. If it counts rows, it says that they are those of one partition."""
    return BadRows(f"{error}{IN_ONE_SHARD}") if isinstance(error, BadRows) else error


class _Unlearned(NetregError):
    """A transform was reached whose state is not known yet."""

    def __init__(
        self, side: str, name: str, options: dict[str, Any], key: str, values: Any
    ) -> None:
        super().__init__(side, name, options, key, values)
        self.side, self.name, self.options, self.key, self.values = self.args


def _watched(side: str, name: str, states: dict[str, Any]) -> Callable[..., Any]:
    from formulaic.transforms import TRANSFORMS

    @stateful
    def transform(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        kwargs = {k: v for k, v in kwargs.items() if not k.startswith("_")}
        options = options_of(TRANSFORMS[name], *args, **kwargs)
        if _state or options.get("raw"):
            return TRANSFORMS[name](x, *args, _state=_state, **kwargs)
        key = next(key for key, state in states.items() if state is _state)
        raise _Unlearned(side, name, options, key, np.asarray(x, float))

    return skipping_missing(transform)


def _as_row(value: FactorValue, row: int) -> tuple[list[Any], Floats]:
    if value.missing[row]:
        return [], np.empty(0)
    labels = [found.levels[found.codes[row]] for found in value.categories]
    return labels, np.array([column[row] for column in value.numbers.values()])


def _depends_on_others(code: str) -> InputError:
    return unsupported(f"{code}, whose value depends on other rows,", _AS_A_COLUMN)


@dataclass(frozen=True)
class Recipe:
    """All that a shard needs to read its rows. `sides` are the texts that are more than plain
    numeric columns."""

    formula: Formula
    reading: Reading
    scope: dict[str, Any]
    columns: tuple[Any, ...]
    sides: dict[str, str]
    codings: dict[str, Coding] = field(default_factory=dict)
    clock: Clock | None = None

    @classmethod
    def of(cls, formula: Formula, reading: Reading, empty: UserTable) -> "Recipe":
        sides, codings = {}, {COVARIATES: Coding(plain=True)}
        if formula.outcome is not None and not is_name(formula.outcome):
            sides[OUTCOME] = f"0 + {formula.outcome}"
        if not is_plain(empty, formula.covariates, formula.absorbs_intercept):
            sides[COVARIATES] = formula.covariates
        for text in sides.values():
            with explaining(empty, text):
                trees = read_terms(text, "formulaic").trees
            if mixing := [code for code, tree in trees.items() if mixes_rows(tree, empty.columns)]:
                raise _depends_on_others(mixing[0])
        return cls(
            formula,
            reading,
            dict(empty.scope),
            empty.columns,
            sides,
            codings | {k: Coding() for k in sides},
        )

    def source(self, rows: pd.DataFrame) -> ModelInput:
        table = UserTable.of(rows.set_axis(pd.Index(rows[INDEX].array)), Scope(self.scope))
        table = replace(table, original_columns=self.columns)
        return ModelInput(
            table, self.formula, time=self.reading.time, codings=self.codings, clock=self.clock
        )

    def main_jobs(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows that lags and transforms see."""
        if self.reading.main_job is False or len(rows) == 0:
            return rows
        with collecting():
            present, steps = main_jobs(self.source(rows), self.reading)
        return rows[np.all([*present.values(), *steps.values()], axis=0)]

    def _reader(self, rows: pd.DataFrame, side: str) -> FactorReader:
        states = deepcopy(self.codings[side].states)
        watched = {name: _watched(side, name, states) for name in LEARNERS}
        return FormulaReader(self.source(rows), watched).factors(states)

    def has_shifts(self, empty: pd.DataFrame) -> bool:
        return any(
            self._reader(empty, side).has_shifts(tree)
            for side, text in self.sides.items()
            for tree in read_terms(text, "formulaic").trees.values()
        )

    def _check_alone(self, rows: pd.DataFrame, side: str, code: str, tree: ast.expr) -> None:
        """Extreme rows, incomplete ones and a few others must give the same value by themselves."""
        reader = self._reader(rows, side)
        value = reader.read(tree)
        if unknown := [
            k for k, state in reader.states.items() if state and k not in self.codings[side].states
        ]:
            raise unsupported(
                f"The transform {code if len(unknown) > 1 else unknown[0]}", _AS_A_COLUMN
            )
        if isinstance(tree, ast.Name) or reader.has_shifts(tree):
            return
        chosen = set(np.linspace(0, len(rows) - 1, 6).astype(int))
        chosen |= {column.missing.argmax() for column in reader.inputs(tree).values()}
        for column in list(value.numbers.values())[:1]:
            chosen |= {np.nan_to_num(column).argmin(), np.nan_to_num(column).argmax()}
        for row in chosen:
            try:
                alone = self._reader(rows.iloc[[row]], side).read(tree)
            except (ValueError, IndexError):  # as binning does on one row
                raise _depends_on_others(code) from None
            (labels, numbers), expected = _as_row(alone, 0), _as_row(value, row)
            same = labels == expected[0] and numbers.shape == expected[1].shape
            if not (same and np.allclose(numbers, expected[1], 1e-12, 0)):
                raise _depends_on_others(code)

    def unlearned_in(self, rows: pd.DataFrame) -> _Unlearned | None:
        """The first transform whose state is not known, with its argument here."""
        try:
            rows = self.main_jobs(rows) if self.sides else rows
            for side, text in self.sides.items() if len(rows) else ():
                with explaining(self.source(rows).table, text), collecting():
                    for code, tree in read_terms(text, "formulaic").trees.items():
                        self._check_alone(rows, side, code, tree)
        except _Unlearned as found:
            return found
        except InputError as error:
            raise in_one_shard(error) from None
        return None


@dataclass(frozen=True)
class _Levels:
    """Those in use, and all in their declared order if they have one."""

    used: pd.Index
    declared: pd.Index | None

    def join(self, other: "_Levels") -> "_Levels":
        filled = [levels for levels in (self, other) if len(levels.used)]
        if len(filled) < 2:
            return (filled or [self])[0]
        agree = self.declared is not None and self.declared.equals(other.declared)
        return _Levels(self.used.append(other.used).unique(), self.declared if agree else None)

    def in_order(self) -> pd.Index:
        if self.declared is None:
            return self.used[sort_order(self.used)]
        return self.declared[self.declared.isin(self.used)]


_Survey = _Unlearned | dict[CategoryKey, _Levels]


def _survey(rows: pd.DataFrame, recipe: Recipe) -> _Survey:
    if found := recipe.unlearned_in(rows):
        return _Unlearned(found.side, found.name, found.options, found.key, None)
    if len(rows) == 0:
        return {}
    try:
        with collecting():
            complete = CompleteRows.of(recipe.source(rows), recipe.reading)
    except NoRowsLeft:
        return {}
    except InputError as error:
        raise in_one_shard(error) from None
    return {
        key: _Levels(found.used(complete.sample.mask), found.levels if found.declared else None)
        for key, found in complete.covariates.categories.items()
    }


def _merge_surveys(surveys: list[_Survey]) -> _Survey:
    joined: dict[CategoryKey, _Levels] = {}
    for survey in surveys:
        if isinstance(survey, _Unlearned):
            return survey
        joined |= {
            k: joined[k].join(levels) if k in joined else levels for k, levels in survey.items()
        }
    return joined


def _argument(rows: pd.DataFrame, recipe: Recipe) -> Floats:
    found = recipe.unlearned_in(rows)
    return np.empty(0) if found is None else found.values


def _times(rows: pd.DataFrame, recipe: Recipe) -> pd.Series:
    return recipe.main_jobs(rows)[recipe.reading.time].drop_duplicates()


def learn(recipe: Recipe, empty: pd.DataFrame, shards: list[Delayed]) -> Recipe:
    """`shards` are frames that each hold whole workers, and `empty` is one with no rows."""
    if recipe.reading.time is not None and recipe.has_shifts(empty):
        (times,) = compute(each(_times, shards, recipe))
        recipe = replace(recipe, clock=Clock.of(pd.concat(times, ignore_index=True)))
    while True:
        (found,) = compute(merged(each(_survey, shards, recipe), _merge_surveys))
        if not isinstance(found, _Unlearned):
            levels = {key: own.in_order() for key, own in found.items()}
            coding = replace(recipe.codings[COVARIATES], levels=levels)
            return replace(recipe, codings=recipe.codings | {COVARIATES: coding})
        state = LEARNERS[found.name](persist(each(_argument, shards, recipe)), found.options)
        coding = Coding(recipe.codings[found.side].states | {found.key: state})
        recipe = replace(recipe, codings=recipe.codings | {found.side: coding})
