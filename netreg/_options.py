"""The types of the public arguments."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, cast

import pandas as pd
from numpy.typing import ArrayLike

AlgorithmName: TypeAlias = Literal["auto", "exact", "projection"]
ClassFeatures: TypeAlias = Literal["distribution", "moments"]
ComponentErrors: TypeAlias = Literal["model", "sampled_workers", "split_sample"]
Constraint: TypeAlias = Literal["additive", "monotone", "stationary"]
ConnectedSets: TypeAlias = Literal["largest", "all"]
Controls: TypeAlias = Literal["auto", "partial", "joint"]
CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "leave_out"]
EffectMethod: TypeAlias = Literal[
    "leave_out",
    "homoskedastic",
    "first_order",
    "cluster",
    "shock_robust",
    "moments",
    "residual_tau",
]
Engine: TypeAlias = Literal["formulaic", "patsy"]
GroupErrors: TypeAlias = Literal["auto", "model", "simulated"]
LeaveOut: TypeAlias = Literal["observation", "match", "worker", "cluster"]
Missing: TypeAlias = Literal["drop", "raise"]
Normalize: TypeAlias = Literal["weighted", "mean"]
PrunedSample: TypeAlias = Literal["leave_out", "leave_match_out", "leave_two_out"]
SampleRule: TypeAlias = Literal["all", "connected", PrunedSample]
Weighting: TypeAlias = Literal["observation", "level"]


class _Unsaid(str):
    """A default that a call can tell from the same value when the user gives it."""


BY_MATCH = cast(LeaveOut, _Unsaid("match"))
BY_LEVEL = cast(Weighting, _Unsaid("level"))


class HasColumns(Protocol):
    """A polars, pyarrow, DuckDB or Dask table, none of which netreg needs to have installed."""

    @property
    def columns(self) -> Any: ...


class HasSchema(Protocol):
    """An Arrow dataset."""

    @property
    def schema(self) -> Any: ...


class Expression(Protocol):
    """One of polars."""

    @property
    def meta(self) -> Any: ...


class DaskClient(Protocol):
    """A `distributed.Client`."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...

    def nthreads(self) -> Any: ...


ColumnOrValues: TypeAlias = str | ArrayLike
Subset: TypeAlias = ColumnOrValues | Callable[[Any], Any] | Expression
EvalEnv: TypeAlias = int | Mapping[str, object]
Ids: TypeAlias = Hashable | Sequence[Hashable] | pd.Index
TableLike: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | HasColumns | HasSchema


class CovKwds(TypedDict, total=False):
    """The options of the covariance types."""

    groups: ColumnOrValues | Sequence[ColumnOrValues]
    k_fixef: Literal["nonnested", "full"]
    use_correction: bool
    algorithm: AlgorithmName
    draws: int
    seed: int
    client: DaskClient


class ErrorOptions(TypedDict, total=False):
    """The options of the one model of the errors."""

    leave_out: LeaveOut
    groups: ColumnOrValues
    target_weights: ColumnOrValues
    controls: Controls
    sample: PrunedSample
    algorithm: AlgorithmName
    draws: int
    seed: int
    client: DaskClient
    progress: bool | None


class EffectOptions(TypedDict, total=False):
    """The further options of intervals and tests for effects."""

    algorithm: AlgorithmName
    draws: int
    seed: int
    client: DaskClient
    progress: bool | None
    leave_out: LeaveOut
    controls: Controls
    groups: ColumnOrValues | Sequence[ColumnOrValues]
    restrictions: Literal["auto", "few", "many"]


ContrastWeights: TypeAlias = (
    Mapping[Any, float] | Sequence[Mapping[Any, float]] | pd.Series | pd.DataFrame | ArrayLike
)
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]
