"""Further effects as dummies among the covariates, for the rows on Dask and for models of moves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from netreg._errors import collecting
from netreg._types import Ints
from netreg.design.formula._expressions import Coding
from netreg.design.formula._formula import Formula
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import COVARIATES, FormulaReader

# For each such term: its levels, and the columns of all but the first.
Dummies: TypeAlias = dict[str, tuple[pd.Index, Ints]]


def with_dummies(formula: Formula) -> tuple[Formula, dict[str, str]]:
    """Plain effects beyond the second as covariates; and the code that stands for each."""
    further = formula.effects[2:]
    if any(s.is_edge or s.slope is not None or len(s.columns) > 1 for s in further):
        return formula, {}
    codes = {s.name: f"C({s.name})" if s.name.isidentifier() else f"C(`{s.name}`)" for s in further}
    covariates = " + ".join([*codes.values(), formula.covariates])
    return replace(formula, effects=formula.effects[:2], covariates=covariates), codes


def dummy_columns(
    codes: Mapping[str, str], codings: Mapping[str, Coding], names: Sequence[str]
) -> Dummies:
    found: Dummies = {}
    for name, code in codes.items():
        levels = (codings[COVARIATES].levels or {})[code, 0]
        columns = np.flatnonzero(
            [
                own.startswith(f"{code}[") and own.count("[") == 1 and "]:" not in own
                for own in names
            ]
        )
        found[name] = pd.Index(levels, name=name), columns
    return found


def as_covariates(data: CodedRows) -> tuple[CodedRows, Dummies]:
    """The same rows with two terms, if `with_dummies` can write the others."""
    formula, codes = with_dummies(data.source.formula)
    if not codes:
        return data, {}
    codings = {key: own for key, own in data.source.codings.items() if key != COVARIATES}
    source = replace(data.source, formula=formula, codings=codings)
    with collecting():  # The first reading gave these warnings.
        side = FormulaReader(source).covariates()
        exog = side.encode(data.sample.mask)
    codings[COVARIATES] = exog.coding
    source = replace(source, traits=exog.traits, categories=side.categories)
    data = replace(
        data, covariates=exog.columns, exog_names=exog.names, terms=data.terms[:2], source=source
    )
    return data, dummy_columns(codes, codings, exog.names)
