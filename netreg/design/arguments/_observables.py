"""Read the right side of a second-stage formula from the table of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._errors import InputError, count
from netreg._options import EvalEnv
from netreg.design.formula._formula import names_in, pieces
from netreg.design.formula._habits import check_algebra, check_dialect
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import FormulaReader
from netreg.design.table._table import Scope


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
