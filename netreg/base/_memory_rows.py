"""Rows that are in this process's memory."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from netreg._errors import collecting
from netreg._options import ColumnOrValues
from netreg._types import Floats, Ints
from netreg.base._rows import Careers, InstrumentMeans, MatchRows, Rows, TukeyFit
from netreg.design._build import recoded
from netreg.design._dummies import Dummies
from netreg.design.arguments._instruments import read_instrument
from netreg.design.formula._formula import Formula
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import find_moves
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import select
from netreg.design.table._ids import encode
from netreg.inference.complementarity._interaction import node_means
from netreg.inference.complementarity._match_means import MatchMeans, net_outcome
from netreg.inference.complementarity._productivities import tukey_value
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.node_shocks._shock_decomposition import Target, panel_target, worker_effects
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._cov_types import RowSums
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._columns import Columns
from netreg.linalg.runtime._tasks import Executor


class MemoryRows(Rows):
    def __init__(
        self, data: CodedRows, whole: CodedRows | None = None, dummies: Dummies | None = None
    ) -> None:
        self._data, self._whole, self._dummies = data, whole, dummies or {}

    @property
    def dummies(self) -> Dummies:
        return self._dummies

    @property
    def data(self) -> CodedRows:
        return self._data

    @property
    def formula(self) -> Formula:
        return self._data.source.formula

    @property
    def nobs(self) -> int:
        return self._data.nobs

    @property
    def sample(self) -> Sample:
        return self._data.sample

    @property
    def levels(self) -> dict[str, int]:
        return {term.name: term.size for term in self._data.terms}

    @property
    def is_weighted(self) -> bool:
        return self._data.weights is not None

    @property
    def executor(self) -> Executor:
        return Executor()

    def held(self, what: str, instead: str = "") -> CodedRows:
        return self._data

    def replaced(self, data: CodedRows) -> Rows:
        return MemoryRows(data, self._whole, self._dummies)

    def select(self, sample: str) -> Rows:
        chosen = recoded(select(self._data, sample))
        if chosen.nobs == self.nobs:
            return self.replaced(chosen)
        whole = replace(self._data, covariates=Columns.none(self.nobs), exog_names=())
        return MemoryRows(chosen, self._whole or whole)

    def values_of(self, column: ColumnOrValues) -> pd.Index:
        with collecting():
            return encode(self._data.column(column, "group"))[1]

    def chosen(self, sample: str) -> Rows:
        return MemoryRows(select(self._data, sample))

    def unselected(self) -> Rows:
        return self if self._whole is None else MemoryRows(replace(self._whole))

    def lists(self, term: Term) -> bool:
        return True

    def counts(self, term: Term) -> Ints:
        return term.totals(None).astype(np.int64)

    def sums(self, fit: LeastSquares) -> RowSums:
        return RowSums(self._data, fit)

    def residuals(self, fit: LeastSquares) -> pd.Series:
        return pd.Series(fit.resid, self._data.index, name="resid", copy=True)

    def fitted_values(self, fit: LeastSquares) -> pd.Series:
        return pd.Series(self._data.endog - fit.resid, self._data.index, name="fitted")

    def worker_effects(self, fit: LeastSquares, firm_effects: Floats) -> pd.Series:
        data, workers = self._data, self._data.sides[0]
        effects = worker_effects(
            data, data.covariates.select(fit.kept).dot(fit.params), firm_effects
        )
        return pd.Series(effects, workers.levels, name=workers.name)

    def design(
        self, refits: Refits, errors: ErrorModel, rule: str, every: bool, merged: bool
    ) -> LeaveOutDesign:
        return refits.design(errors, rule, every=every, merged=merged)

    def observed(self, design: LeaveOutDesign, rule: str, columns: Sequence[object]) -> CodedRows:
        return self._data.restricted(design.sample)

    def shock_target(self, system: EdgeSystem, by_level: bool) -> Target:
        return panel_target(system, self._data, by_level)

    def careers(self) -> Careers:
        return _MemoryCareers(self._data)

    def matches(self) -> MatchRows:
        return _MemoryMatches(self._data)


class MoveRows(MemoryRows):
    """Some of the moves of a panel, as edges."""

    def __init__(self, edges: CodedRows, careers: Careers, panel: Rows) -> None:
        super().__init__(edges, dummies=panel.dummies)
        self._careers, self._panel = careers, panel

    @cached_property
    def sample(self) -> Sample:
        return self._careers.sample_of(self._data)

    @property
    def executor(self) -> Executor:
        return self._panel.executor

    def select(self, sample: str) -> Rows:
        """The covariates are differences, and keep the panel's coding."""
        return self.replaced(select(self._data, sample))

    @property
    def behind(self) -> Rows:
        return self._panel

    def replaced(self, data: CodedRows) -> Rows:
        return MoveRows(data, self._careers, self._panel)


class _MemoryCareers(Careers):
    def __init__(self, panel: CodedRows) -> None:
        self.moves = find_moves(panel)

    def sample_of(self, edges: CodedRows) -> Sample:
        return self.moves.record(edges)

    def at_firms(self, firms: pd.Index, reason: str) -> Rows:
        panel = self.moves.panel
        return MemoryRows(
            panel.narrowed({reason: panel.focal.levels.isin(firms)[panel.focal.codes]})
        )


class _MemoryMatches(MatchRows):
    def __init__(self, data: CodedRows) -> None:
        self._data = data

    def means(self, additive: LeastSquares | None) -> MatchMeans:
        return MatchMeans.of(self._data, net_outcome(self._data, additive))

    @property
    def labels(self) -> list[pd.Index]:
        return [term.levels for term in self._data.sides]

    def instrument(self, side: int, given: ColumnOrValues) -> InstrumentMeans:
        data, term = self._data, self._data.sides[side]
        values = read_instrument(data, term, given)
        means = node_means(term.codes, values, data.weights, term.size)
        return InstrumentMeans(means, int(np.isnan(values).sum()), int(np.isnan(means).sum()))

    def worker_productivities(self, fit: TukeyFit) -> pd.Series:
        workers = self._data.sides[0]
        return pd.Series(fit.effects[0], workers.levels, name=workers.name, copy=True)

    def residuals(self, fit: TukeyFit) -> pd.Series:
        data = self._data
        alpha, psi = (values[term.codes] for values, term in zip(fit.effects, data.sides))
        resid = net_outcome(data, fit.additive) - tukey_value(alpha, psi, fit.beta)
        return pd.Series(resid, data.index, name="resid")

    def fitted_values(self, fit: TukeyFit) -> pd.Series:
        return (self._data.endog - self.residuals(fit)).rename("fitted")
