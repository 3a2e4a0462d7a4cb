"""Read the right side of a second-stage formula from the table of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._errors import InputError, count
from netreg._options import ColumnOrValues, EvalEnv
from netreg._types import Floats
from netreg.design.formula._formula import names_in, pieces, unquote
from netreg.design.formula._habits import check_algebra, check_dialect
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import FormulaReader
from netreg.design.table._table import Scope
from netreg.design.table._values import check_finite, to_floats


def with_observables(data: CodedRows, formula: str, eval_env: EvalEnv) -> CodedRows:
    """The rows that have every observable, with these as their covariates."""
    right = pieces(formula, "~")[-1] if isinstance(formula, str) else ""
    if not right:
        raise InputError(
            f"Expected the right side of a formula, such as 'np.log(size)'; got {formula!r}."
        )
    table, text = data.source.table, f"1 {'' if right.startswith('-') else '+'} {right}"
    scope = Scope.capture([name for name in names_in(right) if name not in table.columns], eval_env)
    check_dialect(right, {*table.columns, *scope})
    check_algebra(replace(data.source.formula, outcome=None, covariates=text))
    source = replace(data.source, table=replace(table, scope=scope))
    side = FormulaReader(source).right_side(text, False, None)
    side.check_finite(data.sample.mask)
    present = np.all([data.sample.mask, *side.present.values()], axis=0)
    found = side.encode(present) if present.any() else None
    if found is None or present.sum() <= len(found.names):
        raise InputError(
            f"Only {count(int(present.sum()), 'row')} of the leave-out sample have every "
            "observable."
        )
    return replace(
        data.narrowed({"missing observable": present[data.sample.mask]}),
        covariates=found.columns,
        exog_names=found.names,
        source=replace(source, traits=found.traits, categories={}),
    )


def read_outcome(data: CodedRows, given: ColumnOrValues, eval_env: EvalEnv) -> tuple[str, Floats]:
    """The name of a further outcome, and its value or NaN in each row."""
    is_text = isinstance(given, str)
    name = (
        unquote(given.strip())
        if isinstance(given, str)
        else str(getattr(given, "name", None) or "outcome")
    )
    if is_text and not data.source.table.has(name) and not name.isidentifier():
        found = with_observables(data, f"I({given!s})", eval_env)
        if found.exog.shape[1] != 2:
            raise InputError(f"The outcome {name!r} must be one column of numbers.")
        values = np.full(data.nobs, np.nan)
        values[found.sample.mask[data.sample.mask]] = found.exog[:, 1]
    else:
        values = to_floats(data.column(name if is_text else given, "outcome"), "outcome")
    check_finite(values, name, np.ones(data.nobs, bool), data.index)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise InputError(f"The outcome {name!r} is missing or constant in all the rows of the fit.")
    return name, values


def column_by_level(data: CodedRows, term: str, name: str) -> pd.Series:
    """A column of the user's table that has one value for each level of a term, on their ids."""
    chosen = data.term(term)
    values = data.column(name, name).groupby(chosen.codes)
    if several := int((values.nunique() > 1).sum()):
        raise InputError(
            f"{name!r} has several values at {count(several, 'level')} of {term!r}. Pass a Series "
            f"with one for each, such as data.groupby({term!r})[{name!r}].last()."
        )
    found = values.first()
    return found.set_axis(chosen.levels[found.index]).rename(name)
