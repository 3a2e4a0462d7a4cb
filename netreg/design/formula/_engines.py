"""What formulaic and patsy are asked to do: read the algebra of terms, and code the dummies."""

import ast
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._types import Bools, Floats, Ints
from netreg.design.formula._factor_code import identifier, parse_code
from netreg.design.formula._factor_values import FactorValue, Indicator, spelt_level
from netreg.design.formula._traits import ColumnTraits, EventSeries
from netreg.linalg._columns import Coded, Columns
from netreg.linalg.matrices._grouping import combine

# Held while an engine works. All threads share the warning filters, and in some versions of
# Python 3.11 and 3.12 they share a counter of the parser, which raises SystemError if two use it.
ENGINE_LOCK = threading.RLock()


@dataclass(frozen=True)
class TermList:
    """The engine's own `terms`, the `codes` of the factors of each, and each factor's tree."""

    terms: tuple[Any, ...]
    codes: tuple[tuple[str, ...], ...]
    trees: dict[str, ast.expr]


@lru_cache(maxsize=256)
def read_terms(text: str, engine: str) -> TermList:
    with ENGINE_LOCK:
        return _read_terms(text, engine)


def _read_terms(text: str, engine: str) -> TermList:
    if engine == "patsy":
        import patsy

        terms = tuple(patsy.ModelDesc.from_formula(text).rhs_termlist)
        codes = tuple(tuple(factor.code for factor in term.factors) for term in terms)
        return TermList(terms, codes, {code: parse_code(code) for own in codes for code in own})
    import formulaic

    formula = formulaic.Formula(text)
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"Cannot read {text!r} as one set of columns.")
    factors = [[f for f in term.factors if f.eval_method.value != "literal"] for term in formula]
    trees = {
        f.expr: ast.Name(identifier(f.expr), ast.Load())
        if f.eval_method.value == "lookup"
        else parse_code(f.expr)
        for own in factors
        for f in own
    }
    return TermList(tuple(formula), tuple(tuple(f.expr for f in own) for own in factors), trees)


@dataclass(frozen=True)
class _Coded:
    """An engine's answer. `columns` are those of each term, and `bases` the labels that a column
    has if a factor is at its base level there."""

    values: Floats
    names: list[str]
    columns: list[Any]
    bases: list[str]


def _categorical(value: FactorValue) -> pd.Series:
    (found,) = value.categories
    return pd.Series(pd.Categorical.from_codes(found.codes, found.levels))


def _by_formulaic(terms: TermList, factors: Mapping[str, FactorValue], n: int) -> _Coded:
    import formulaic
    from formulaic.parser.types import Factor, Term

    context = {}
    for code, value in factors.items():
        given = (
            _categorical(value)
            if value.categories
            else value.numbers.get(None, dict(value.numbers))
        )
        metadata = getattr(value.origin, "__formulaic_metadata__", None)
        context[code] = given if metadata is None else formulaic.FactorValues(given, metadata)
    looked_up = [
        Term(
            [Factor(f.expr, eval_method="lookup") if f.expr in context else f for f in term.factors]
        )
        for term in terms.terms
    ]
    formula = formulaic.SimpleFormula(looked_up, _ordering="none")
    with ENGINE_LOCK, warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        matrix = formula.get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(n)), context=context, na_action="ignore"
        )
    spec, bases = matrix.model_spec, []
    for code, (_, state) in spec.encoder_state.items():
        if "contrasts" in state and state["categories"]:
            base = state["contrasts"].contrasts.get_drop_field(state["categories"], False)
            bases.append(f"{code}[{base}]")
    values = np.empty((n, matrix.shape[1]), order="F")
    for j, (_, column) in enumerate(matrix.items()):
        values[:, j] = column
    return _Coded(values, list(map(str, matrix.columns)), list(spec.term_indices.values()), bases)


@dataclass(frozen=True)
class _Known:
    """A factor of patsy's whose value is looked up."""

    code: str
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Mapping[str, Any]) -> Any:
        return data[self.code]


def _by_patsy(terms: TermList, factors: Mapping[str, FactorValue], n: int) -> _Coded:
    import patsy.builtins

    if not factors:
        ones = np.ones((n, len(terms.terms)), order="F")
        return _Coded(ones, ["Intercept" for _ in terms.terms], [[0]], [])
    data: dict[str, Any] = {}
    bases = []
    for code, value in factors.items():
        if not value.categories:
            data[code] = np.column_stack([np.empty((n, 0)), *value.numbers.values()])
            continue
        data[code], box = _categorical(value), value.origin
        levels = list(getattr(box, "levels", None) or value.categories[0].levels)
        base = getattr(getattr(box, "contrast", None), "reference", None)
        bases.append(
            f"{code}[{base if base in levels else levels[base if isinstance(base, int) else 0]}]"
        )
        if box is not None:
            values = data[code] if box.levels is None else data[code].astype(object)
            data[code] = patsy.builtins.C(values, box.contrast, box.levels)
    described = patsy.ModelDesc([], [patsy.Term(map(_Known, own)) for own in terms.codes])
    matrix = patsy.dmatrix(described, data, NA_action=patsy.NAAction(NA_types=[]))
    info = matrix.design_info
    columns = [info.term_slices[term] for term in described.rhs_termlist]
    return _Coded(np.asfortranarray(matrix), info.column_names, columns, bases)


def _events(
    own: tuple[str, ...],
    factors: Mapping[str, FactorValue],
    columns: list[tuple[str, Indicator, str]],
) -> list[EventSeries]:
    """Of a term with one ``i()``. Each of its `columns` has a name, an indicator, and the name of
    what that multiplies."""
    found = next(factors[code] for code in own if factors[code].references is not None).categories[
        0
    ]
    is_dates = isinstance(found.levels, pd.DatetimeIndex)
    levels = list(found.levels.astype(str) if is_dates else map(spelt_level, found.levels))
    places = list(map(float, found.levels)) if found.levels.dtype.kind in "iuf" else None
    series: dict[str, list[str | None]] = {}
    for name, indicator, rest in columns:
        series.setdefault(rest, [None] * len(levels))[indicator.level] = name
    return [EventSeries(found.name, rest, levels, places, names) for rest, names in series.items()]


def _by_engine(
    terms: TermList, factors: Mapping[str, FactorValue], n: int, engine: str
) -> tuple[_Coded, ColumnTraits, Bools]:
    """Also which columns to keep. The engine takes each ``i()`` for numeric columns, and codes the
    first level of ``i(g)`` too. That one goes where the term without ``i(g)`` is in the model."""
    given = dict(factors)
    indicators: dict[str, tuple[str, Indicator]] = {}  # by the engine's label: its code, and itself
    for code, value in factors.items():
        if value.references is not None:
            columns = value.indicators()
            given[code] = FactorValue(value.missing, {j: c.values for j, c in enumerate(columns)})
            indicators |= {f"{code}[{j}]": (code, column) for j, column in enumerate(columns)}
            if len(columns) == 1:  # which patsy does not number
                indicators[code] = code, columns[0]
    found = (_by_patsy if engine == "patsy" else _by_formulaic)(terms, given, n)
    k, present = len(found.names), set(map(frozenset, terms.codes))
    names, term, at_base, kept = (
        list(found.names),
        np.full(k, -1),
        np.zeros(k, int),
        np.ones(k, bool),
    )
    events: list[EventSeries] = []
    for number, (own, at) in enumerate(zip(terms.codes, found.columns)):
        if not any(factors[code].categories for code in own):
            continue
        term[at], series = number, []
        labels = [label for label, (code, _) in indicators.items() if code in own]
        for j in np.arange(k)[at]:
            name = rest = f":{names[j]}:"
            at_base[j] = sum(f":{base}:" in name for base in found.bases)
            used = [(label, *indicators[label]) for label in labels if f":{label}:" in name]
            for label, code, column in used:
                name = name.replace(f":{label}:", f":{':'.join(column.parts)}:")
                rest = rest.replace(f":{label}:", ":".join(["", *column.parts[1:], ""]))
                at_base[j] += column.at_base
                if factors[code].has_default_reference and column.level == 0:
                    kept[j] &= frozenset(own) - {code} not in present
            names[j] = name[1:-1]
            if len(used) == 1 and kept[j]:
                series.append((names[j], used[0][2], rest[1:-1]))
        events += _events(own, factors, series) if series else []
    return found, ColumnTraits(tuple(names), term, at_base, None, tuple(events)), kept


@dataclass(frozen=True)
class _Piece:
    """The part of a `term` that multiplies one numeric column of each factor, by their `labels`.

    `cells` numbers the rows' combinations of the term's categories, if it has any, and `heads` has
    one row of each.
    """

    term: int
    labels: dict[str, Hashable]
    cells: Ints | None
    heads: Ints


def _pieces(terms: TermList, factors: Mapping[str, FactorValue], n: int) -> Iterator[_Piece]:
    for term, own in enumerate(terms.codes if n else ()):
        cells: Ints | None = None
        heads: Ints = np.zeros(1, np.int32)
        for found in (found for code in own for found in factors[code].categories):
            cells, heads = combine(
                np.zeros(n, np.int32) if cells is None else cells, found.codes + 1
            )
        numeric = [code for code in own if factors[code].numbers]
        for labels in product(*(factors[code].numbers for code in numeric)):
            yield _Piece(term, dict(zip(numeric, labels)), cells, heads)


def code_columns(
    terms: TermList, factors: Mapping[str, FactorValue], n: int, engine: str, drop_intercept: bool
) -> tuple[Columns, ColumnTraits]:
    """The design matrix of factors that have no missing value.

    A term's columns are linear in each of its numeric factors. So the engine codes only one row for
    each combination of the term's categories, with ones for the numbers. Any row of the matrix is
    then one of those, times its own numbers, whatever the contrasts are.
    """
    pieces = list(_pieces(terms, factors, n))
    rows = np.concatenate([np.empty(0, int), *(piece.heads for piece in pieces)])
    owner = np.repeat(np.arange(len(pieces)), [len(piece.heads) for piece in pieces])

    def ones(code: str, label: Hashable) -> Floats:
        return np.array([piece.labels.get(code, label) == label for piece in pieces], float)[owner]

    few = {
        code: replace(
            value,
            missing=value.missing[rows],
            numbers={label: ones(code, label) for label in value.numbers},
            categories=tuple(replace(c, codes=c.codes[rows]) for c in value.categories),
        )
        for code, value in factors.items()
    }
    found, traits, kept = _by_engine(terms, few, len(rows), engine)
    kept[:1] &= not (drop_intercept and traits.names[:1] == ("Intercept",))
    traits = traits.at(np.flatnonzero(kept))
    k, at = len(traits.names), np.flatnonzero(traits.term < 0)
    numbers: dict[int, Floats] = {}
    blocks = []
    for number, piece in enumerate(pieces):
        table, own = np.zeros((len(piece.heads), len(kept))), found.columns[piece.term]
        table[:, own] = found.values[owner == number][:, own]
        table = table[:, kept]
        vectors = [factors[code].numbers[label] for code, label in piece.labels.items()]
        if piece.cells is None:
            for j in np.flatnonzero(table[0, at]):
                is_bare = len(vectors) == 1 and table[0, at[j]] == 1
                scale = np.broadcast_to(table[0, at[j]], n)
                numbers[int(j)] = (
                    vectors[0] if is_bare else reduce(np.multiply, vectors, scale).copy()
                )
        elif table.any():
            values = reduce(np.multiply, vectors, np.ones(n)) if vectors else None
            blocks.append(Coded(piece.cells, values, table))
    plain = tuple(numbers[j] if j in numbers else np.zeros(n) for j in range(len(at)))
    return Columns((n, k), plain, at, tuple(blocks), np.zeros(k)), traits
