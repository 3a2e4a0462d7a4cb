"""What a model asks of its rows, whether they are in memory or in partitions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from netreg._options import ColumnOrValues
from netreg._types import Floats, Ints
from netreg.design.formula._formula import Formula
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import Moves
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.node_shocks._shock_decomposition import Target
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._cov_types import CovarianceSums
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg.runtime._tasks import Executor

# A pandas Series, or a lazy one with the same values where the rows are in partitions.
AnySeries: TypeAlias = pd.Series


class Rows(ABC):
    """The rows of a sample. Estimators run on `data`, and come back here for anything by row."""

    @property
    @abstractmethod
    def data(self) -> CodedRows:
        """The rows themselves, or a smaller panel with the same cross products."""

    @property
    @abstractmethod
    def formula(self) -> Formula: ...

    @property
    @abstractmethod
    def nobs(self) -> int: ...

    @property
    @abstractmethod
    def sample(self) -> Sample: ...

    @property
    @abstractmethod
    def levels(self) -> dict[str, int]:
        """The true number of levels of each term."""

    @property
    @abstractmethod
    def is_weighted(self) -> bool: ...

    @property
    @abstractmethod
    def executor(self) -> Executor:
        """Where random draws run if the user does not say."""

    @property
    def n_merged(self) -> int:
        """How many more levels, and so how much more rank, the rows have than `data`."""
        return sum(self.levels.values()) - sum(term.size for term in self.data.terms)

    # Whether `data` is the rows themselves.
    is_held = True

    @abstractmethod
    def held(self, what: str, instead: str = "") -> CodedRows:
        """The rows themselves. If they are elsewhere, an error says that `what` needs them."""

    @property
    def behind(self) -> "Rows":
        """These rows; but for moves, the panel that they were made from."""
        return self

    def panel(self, what: str) -> CodedRows:
        """As `held`; but for moves, the panel that they were made from."""
        return self.behind.held(what)

    @abstractmethod
    def replaced(self, data: CodedRows) -> "Rows":
        """Rows of the same kind, from a change to those that `held` gave."""

    @abstractmethod
    def select(self, sample: str) -> "Rows": ...

    @abstractmethod
    def lists(self, term: Term) -> bool:
        """Whether `data` has each level of this term."""

    @abstractmethod
    def counts(self, term: Term) -> Ints:
        """The number of rows at each level."""

    @abstractmethod
    def sums(self, fit: LeastSquares) -> CovarianceSums: ...

    @abstractmethod
    def residuals(self, fit: LeastSquares) -> AnySeries: ...

    @abstractmethod
    def fitted_values(self, fit: LeastSquares) -> AnySeries: ...

    @abstractmethod
    def worker_effects(self, fit: LeastSquares, firm_effects: Floats) -> AnySeries:
        """Each worker's mean outcome, net of the fit's covariates and of these effects."""

    @abstractmethod
    def design(
        self, refits: Refits, errors: ErrorModel, rule: str, every: bool, merged: bool
    ) -> LeaveOutDesign:
        """As `Refits.design`."""

    @abstractmethod
    def observed(self, design: LeaveOutDesign, rule: str, columns: Sequence[object]) -> CodedRows:
        """The rows of a design's sample, which this `rule` chose, to read these `columns` from.

        Where the rows are elsewhere, they are those of its match panel.
        """

    @abstractmethod
    def values_of(self, column: ColumnOrValues) -> pd.Index:
        """The distinct values of a column."""

    def chosen(self, sample: str) -> "Rows":
        """As `select`, but only to be counted: the covariates need not be coded anew."""
        return self.select(sample)

    @abstractmethod
    def unselected(self) -> "Rows":
        """Before any `select`."""

    @property
    def dummies(self) -> dict[str, tuple[pd.Index, Ints]]:
        """For each `fe()` term that is fitted as covariates: its levels, and the columns of all but
        the first."""
        return {}

    @abstractmethod
    def shock_target(self, system: EdgeSystem, by_level: bool) -> Target:
        """The parts of a panel whose firms are the nodes of `system`."""

    @abstractmethod
    def careers(self) -> "Careers": ...

    @abstractmethod
    def matches(self) -> "MatchRows": ...


class Careers(ABC):
    """The moves of a panel, which are in memory wherever the panel is."""

    moves: Moves

    @abstractmethod
    def sample_of(self, edges: CodedRows) -> Sample:
        """The input rows behind some of the moves."""

    @abstractmethod
    def at_firms(self, firms: pd.Index, reason: str) -> Rows:
        """Every row at these firms, of stayers too."""


@dataclass(frozen=True)
class InstrumentMeans:
    """An instrument's mean at each node, and the numbers of rows and of nodes that lack it."""

    means: Floats
    absent_rows: int = 0
    absent_nodes: int = 0


@dataclass(frozen=True)
class TukeyFit:
    """α + ψ + βαψ, after the controls of the `additive` fit, if there are any."""

    additive: LeastSquares | None
    effects: list[Floats]
    beta: float


class MatchRows(ABC):
    """Two-way rows, seen as matches."""

    @abstractmethod
    def means(self, additive: LeastSquares | None) -> MatchMeans:
        """Net of the controls of this fit."""

    @property
    @abstractmethod
    def labels(self) -> list[pd.Index]:
        """The ids behind the codes of `means`, at least those of movers and firms."""

    @abstractmethod
    def instrument(self, side: int, given: ColumnOrValues) -> InstrumentMeans: ...

    @abstractmethod
    def worker_productivities(self, fit: TukeyFit) -> AnySeries: ...

    @abstractmethod
    def residuals(self, fit: TukeyFit) -> AnySeries: ...

    @abstractmethod
    def fitted_values(self, fit: TukeyFit) -> AnySeries: ...
