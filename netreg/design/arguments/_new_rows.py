"""Code new rows as the model's own rows were coded."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design.formula._formula import names_in
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import FormulaReader
from netreg.design.rows._terms import Term
from netreg.design.table._ids import encode
from netreg.design.table._table import Scope, UserTable
from netreg.design.table._values import check_positive, first_label, to_floats


@dataclass(frozen=True)
class NewRows:
    """Rows that are not `known` lack a value or have an unseen one, and have arbitrary codes."""

    index: pd.Index
    exog: Floats
    terms: tuple[Term, ...]
    known: Bools

    def take(self, rows: Bools) -> "NewRows":
        """With the codes that they have."""

        def some(term: Term) -> Term:
            parts = {k: getattr(term, k) for k in ("codes", "slope", "origin")}
            return replace(term, **{k: v[rows] for k, v in parts.items() if v is not None})

        return NewRows(
            self.index[rows], self.exog[rows], tuple(map(some, self.terms)), self.known[rows]
        )


def _positions(levels: pd.Index, columns: list[pd.Series]) -> Ints:
    coded = [encode(column) for column in columns]
    if not isinstance(levels, pd.MultiIndex):
        return np.append(levels.get_indexer(coded[0][1]), -1)[coded[0][0]]
    codes = [
        np.append(known.get_indexer(new), -1)[at] for known, (at, new) in zip(levels.levels, coded)
    ]
    return pd.MultiIndex.from_arrays(levels.codes).get_indexer(pd.MultiIndex.from_arrays(codes))


def _covariates(reader: FormulaReader, data: CodedRows, index: pd.Index) -> tuple[Floats, Bools]:
    """NaN in the rows that lack one, or that have a level which was never fitted."""
    side, usable = reader.covariates(), np.ones(len(index), bool)
    for flags in side.present.values():
        usable &= flags
    for key, found in side.categories.items():
        if (fitted := data.source.categories.get(key)) is None:
            continue
        if (new := usable & (found.among(fitted.levels).codes < 0)).any():
            raise InputError(
                f"{found.name} has categories that the fit's table lacks in "
                f"{count(int(new.sum()), 'row')}, such as row {first_label(new, index)} "
                f"({found.levels[found.codes[new][:1]].tolist()[0]!r}). Leave those rows out."
            )
        if (unseen := usable & (found.among(fitted.used(data.sample.mask)).codes < 0)).any():
            warn(
                f"The prediction is NaN in {count(int(unseen.sum()), 'row')} whose level of "
                f"{found.name} was never fitted, such as row {first_label(unseen, index)} "
                f"({found.levels[found.codes[unseen][:1]].tolist()[0]!r})."
            )
            usable &= ~unseen
    exog = np.full((len(index), len(data.exog_names)), np.nan)
    if usable.any():
        values = side.encode(usable).values
        if values.shape[1] != exog.shape[1]:
            raise InputError(
                "The model's covariates are not those of its formula, so it cannot predict."
            )
        exog[usable] = values
    return exog, usable


def new_table(data: CodedRows, newdata: Any) -> UserTable:
    """With the caller's variables, but for those that have a value for each row of the fit."""
    if isinstance(newdata, UserTable):
        return newdata
    source = data.source
    scope = {k: v for k, v in source.table.scope.items() if not source.table.has(k)}
    needed = [*names_in(source.formula.covariates), *names_in(source.formula.text), source.time]
    return UserTable.of(newdata, Scope(scope), lambda columns: needed)


def code_new_rows(data: CodedRows, newdata: Any) -> NewRows:
    source, table = data.source, new_table(data, newdata)
    reader = FormulaReader(replace(source, table=table, seen=None))
    slopes, terms = reader.slopes(), []
    exog, known = _covariates(reader, data, table.index)
    for spec, term in zip(source.formula.effects, data.terms):
        columns = [table.column(name) for name in spec.columns]
        groups = [[column] for column in columns] if spec.is_edge else [columns]
        found = [_positions(term.levels, group) for group in groups]
        unseen = np.any([codes < 0 for codes in found], axis=0)
        if (unseen & known).any():
            at = int(np.argmax(unseen))
            ids = ", ".join(repr(column.iloc[[at]].tolist()[0]) for column in columns)
            warn(
                f"The prediction is NaN in {count(int(unseen.sum()), 'row')} whose {term.group} is "
                f"missing or was not in the sample, such as row {first_label(unseen, table.index)} "
                f"({ids})."
            )
        known &= ~unseen
        codes = [np.maximum(at, 0).astype(np.int32) for at in found]
        slope = slopes[spec.name].values[:, 0] if spec.slope is not None else None
        terms.append(
            replace(term, codes=codes[-1], slope=slope, origin=codes[0] if spec.is_edge else None)
        )
    return NewRows(table.index, exog, tuple(terms), known)


def prediction_weights(data: CodedRows, table: UserTable | None, given: Any) -> Floats:
    """For the rows of a new `table`, or else for the fitted rows, whose own are the default."""
    if given is None:
        return np.ones(1) if table is not None or data.weights is None else data.weights
    index = data.index if table is None else table.index
    if isinstance(given, numbers.Real):
        given = np.full(len(index), given)
    read = data.column if table is None else table.resolve
    weights = to_floats(read(given, "weights"), "The weights")
    check_positive(weights, "weights", np.ones(len(weights), bool), index)
    return weights
