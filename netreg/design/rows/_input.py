"""What a model was built from, and what it learned of that."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._types import Bools
from netreg.design.formula._expressions import (
    CategoryKey,
    Coding,
    Evaluated,
    PlainSide,
    Side,
    evaluate_one,
    read_covariates,
)
from netreg.design.formula._factor_values import Categories
from netreg.design.formula._factors import FactorReader
from netreg.design.formula._formula import Formula
from netreg.design.formula._traits import ColumnTraits
from netreg.design.table._ids import encode_combined
from netreg.design.table._table import UserTable
from netreg.design.table._time import Clock, Neighbours

# The keys of `codings`, besides the names of the slopes.
OUTCOME, COVARIATES = "~", ""


@dataclass(frozen=True)
class ModelInput:
    """Kept for clusters, instruments and predictions.

    Attributes
    ----------
    time
        The name of that column of the table.
    seen
        The rows that lags and transforms see: the main jobs, unless their frequency is zero. None
        stands for all.
    codings, clock
        How each side was coded, and how lags counted periods. Other rows must be read alike.
    traits, categories
        Of the covariates. The second has each input row's level.
    """

    table: UserTable
    formula: Formula
    engine: str = "formulaic"
    missing: str = "drop"
    time: str | None = None
    seen: Bools | None = None
    codings: Mapping[str, Coding] = field(default_factory=dict)
    clock: Clock | None = None
    traits: ColumnTraits | None = None
    categories: Mapping[CategoryKey, Categories] = field(default_factory=dict)

    @property
    def seen_table(self) -> UserTable:
        return self.table if self.seen is None else self.table.taken(np.flatnonzero(self.seen))


class FormulaReader:
    """Reads the sides of a formula from the table of a `source`."""

    def __init__(self, source: ModelInput, functions: Mapping[str, Any] | None = None) -> None:
        self._source, self._functions, self.clock = source, functions, source.clock

    @cached_property
    def _neighbours(self) -> Neighbours:
        source, table = self._source, self._source.seen_table
        first = next((spec for spec in source.formula.effects if not spec.is_edge), None)
        if source.time is None or first is None:
            raise InputError(
                "lag(), lead() and diff() go by time within the first fe() term, so they need one, "
                "and time=, as in time='year'. Compute it as a column if you mean anything else."
            )
        times = table.column(source.time)
        self.clock = self.clock or Clock.of(times)
        group = encode_combined([table.column(name) for name in first.columns])[0]
        parent, rows = source.table.parent, slice(None) if source.seen is None else source.seen
        original = None if parent is None else parent.row[rows]
        names, periods = (first.group, source.time), self.clock.periods(times)
        return Neighbours(group, periods, names, table.index, original, source.traits is None)

    def factors(self, states: dict[str, Any]) -> FactorReader:
        source = self._source
        return FactorReader(
            source.table,
            source.engine,
            states,
            lambda: self._neighbours,
            self._functions,
            source.seen,
            is_whole=not source.codings,
        )

    def right_side(
        self, text: str, drop_intercept: bool, coding: Coding | None
    ) -> PlainSide | Side:
        return read_covariates(self._source.table, self.factors, text, drop_intercept, coding)

    def covariates(self) -> PlainSide | Side:
        formula, coding = self._source.formula, self._source.codings.get(COVARIATES)
        return self.right_side(formula.covariates, formula.absorbs_intercept, coding)

    def _one(self, text: str, role: str, key: str) -> Evaluated:
        source = self._source
        return evaluate_one(source.table, self.factors, text, role, source.codings.get(key))

    def outcome(self) -> Evaluated | None:
        text = self._source.formula.outcome
        return None if text is None else self._one(text, "The outcome", OUTCOME)

    def slopes(self) -> dict[str, Evaluated]:
        specs = self._source.formula.effects
        return {
            s.name: self._one(s.slope, "The slope", s.name) for s in specs if s.slope is not None
        }
