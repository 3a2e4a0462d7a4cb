"""Read the right side of a second-stage formula from the table of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from netreg._errors import InputError
from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.design._expressions import evaluate_covariates
from netreg.design._formula import names_in, split
from netreg.design._table import Scope
from netreg.design._values import check_finite


def read_observables(
    data: CodedRows, formula: str, eval_env: int | Mapping[str, Any]
) -> tuple[Floats, tuple[str, ...]]:
    right = [piece for _, piece in split(formula, "~")][-1] if isinstance(formula, str) else ""
    if not right:
        raise InputError(
            "project takes a term and the right side of a formula, as in project('firm', "
            "'np.log(size)')."
        )
    table = data.source.table
    table = replace(
        table,
        scope=Scope.capture(
            [name for name in names_in(right) if name not in table.columns], eval_env
        ),
    )
    found = evaluate_covariates(
        table, f"1 {'' if right.startswith('-') else '+'} {right}", data.source.engine, False
    )
    for name, column in zip(found.names, found.values.T):
        check_finite(column, name, data.sample.mask, table.index)
    return found.values[data.sample.mask], found.names
