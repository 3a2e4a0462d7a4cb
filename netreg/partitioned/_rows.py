"""Rows that stay in the partitions of a Dask DataFrame."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from netreg._errors import collecting, unsupported
from netreg._options import ColumnOrValues
from netreg._types import Floats, Ints
from netreg.base._rows import AnySeries, Careers, MatchRows, Rows
from netreg.design.formula._formula import Formula
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import find_moves
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.design.table._ids import encode
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.node_shocks._shock_decomposition import Target, panel_target
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._least_squares import DenseCovariates, LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.runtime._tasks import Executor
from netreg.partitioned import _graphs, _shard_fit
from netreg.partitioned._census import CensusSample
from netreg.partitioned._executor import DaskExecutor
from netreg.partitioned._matches import PartitionedMatches
from netreg.partitioned._panel import by_firm, panel_design, with_columns
from netreg.partitioned._reduction import ReducedPanel
from netreg.partitioned._spells import Spells
from netreg.partitioned._sums import PartitionSums


class PartitionedRows(Rows):
    """Its `data` is the reduced panel. Whatever is by row or by worker is lazy."""

    is_held = False

    def __init__(self, choice: CensusSample) -> None:
        self._choice = choice

    @cached_property
    def _reduced(self) -> ReducedPanel:
        return ReducedPanel.of(self._choice)

    @property
    def data(self) -> CodedRows:
        return self._reduced.data

    @property
    def formula(self) -> Formula:
        return self._choice.census.partitions.formula

    @property
    def nobs(self) -> int:
        return self._choice.nobs

    @property
    def sample(self) -> Sample:
        return self._choice.sample

    @property
    def levels(self) -> dict[str, int]:
        return self._reduced.levels

    @property
    def is_weighted(self) -> bool:
        return self._choice.census.partitions.is_weighted

    @property
    def executor(self) -> Executor:
        return DaskExecutor(_graphs.current_client())

    def held(self, what: str, instead: str = "") -> CodedRows:
        raise unsupported(what, instead)

    def replaced(self, data: CodedRows) -> Rows:
        raise unsupported("Changing the rows of a model")

    def select(self, sample: str) -> Rows:
        return PartitionedRows(self._choice.select(sample))

    def lists(self, term: Term) -> bool:
        return term is self.data.focal

    def counts(self, term: Term) -> Ints:
        if not self.lists(term):
            name = term.name
            raise unsupported(f"get_effects({name!r})", f"effects[{name!r}] is a lazy Series.")
        choice, movers = self._choice, self._choice.census.movers.take(self._choice.matches)
        of_movers = group_sum(movers.firm, movers.rows, len(choice.firms)).astype(np.int64)
        return (choice.stayer_rows + of_movers)[choice.firms]

    def sums(self, fit: LeastSquares) -> PartitionSums:
        return PartitionSums(self._reduced, fit)

    def residuals(self, fit: LeastSquares) -> AnySeries:
        firm_side = _shard_fit.firm_side(self._reduced, fit)
        return self._choice.by_row("resid", _shard_fit.residuals, firm_side)

    def fitted_values(self, fit: LeastSquares) -> AnySeries:
        firm_side = _shard_fit.firm_side(self._reduced, fit)
        return self._choice.by_row("fitted", _shard_fit.fitted_values, firm_side)

    def worker_effects(self, fit: LeastSquares, firm_effects: Floats) -> AnySeries:
        none = np.empty((0, 0))
        light = replace(fit, coefs=firm_effects, resid=none, covariates=DenseCovariates(none, none))
        return self._choice.by_worker(_shard_fit.shard_worker_effects, light)

    def design(
        self, refits: Refits, errors: ErrorModel, rule: str, every: bool, merged: bool
    ) -> LeaveOutDesign:
        if errors.level != "match":
            raise unsupported(f"leave_out={errors.level!r}")
        if errors.controls == "joint":
            raise unsupported("controls='joint'")
        if every or not merged:
            raise unsupported("connected_sets='all'" if every else "weighting='level'")
        if (choice := self._choice.select(rule)) is self._choice:
            return panel_design(self._reduced, refits.fit, errors, rule != "connected")
        self.data.release()
        return panel_design(*self._refitted(choice, refits), errors, rule != "connected")

    @staticmethod
    def _refitted(choice: CensusSample, refits: Refits) -> tuple[ReducedPanel, LeastSquares | None]:
        """Only controls need a fit before the match panel is made."""
        reduced, kept = ReducedPanel.of(choice), refits.fit.kept
        return reduced, fit_rows(reduced.data, kept) if len(kept) else None

    def observed(self, design: LeaveOutDesign, rule: str, columns: Sequence[object]) -> CodedRows:
        if not all(isinstance(name, str) for name in columns):
            raise unsupported("An array of groups", "Make it a column, and pass its name.")
        return with_columns(design.data, self._choice.select(rule), list(map(str, columns)))

    def values_of(self, column: ColumnOrValues) -> pd.Index:
        with collecting():
            return encode(by_firm(self._choice, str(column)))[1]

    def unselected(self) -> Rows:
        whole = self._choice.census.whole()
        return self if whole.nobs == self.nobs else PartitionedRows(whole)

    @property
    def dummies(self) -> dict[str, tuple[pd.Index, Ints]]:
        return self._choice.census.partitions.dummies

    def shock_target(self, system: EdgeSystem, by_level: bool) -> Target:
        spread = None
        if by_level:  # the reduced panel keeps the spread of the stayers under their weights only
            effects = self.worker_effects(system.fit, system.effects)
            spread = float(_graphs.compute(effects.var(ddof=0))[0])
        return panel_target(system, self.data, by_level, self._reduced.copies, spread)

    def careers(self) -> Careers:
        return _PartitionedCareers(self._choice)

    def matches(self) -> MatchRows:
        return PartitionedMatches(self._reduced)


class _PartitionedCareers(Careers):
    def __init__(self, whole: CensusSample) -> None:
        self._whole, self._spells = whole, Spells(whole)
        self.moves = find_moves(self._spells.panel, self._spells.rows)

    def sample_of(self, edges: CodedRows) -> Sample:
        return self._spells.rows_of(self.moves.record(edges))

    def at_firms(self, firms: pd.Index, reason: str) -> Rows:
        whole = self._whole
        return PartitionedRows(whole.narrowed(reason, firms=whole.census.firms.isin(firms)))
