"""The covariance of the coefficients, by each `cov_type`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design.formula._formula import pieces, unquote
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.table._ids import encode_combined
from netreg.design.table._table import UserTable
from netreg.design.table._values import first_label
from netreg.inference.regression import _covariance
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import residual_df
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.randomized._leverage import SATURATED

_ZERO = 1e-12


@dataclass(frozen=True)
class CovarianceOptions:
    """A `cov_type` with its `cov_kwds`, checked. `ways` are the groups to cluster by."""

    cov_type: str
    ways: tuple[Any, ...] = ()
    k_fixef: str = "nonnested"
    use_correction: bool = True
    algorithm: Algorithm = Algorithm()


@dataclass(frozen=True)
class Covariance:
    """The covariance of some coefficients, as `Model.covariance` gives it and `Results` takes it.

    Attributes
    ----------
    matrix : ndarray
    cov_type : str
    df_resid : float
        The residual degrees of freedom.
    df_inference : float
        Those of its tests, which are fewer when errors are clustered.
    use_t : bool
        Whether tests use Student's t.
    description : str
        Its name in a summary.
    notes : tuple of str
        Lines for the foot of a summary.
    """

    matrix: Floats
    cov_type: str
    df_resid: float
    df_inference: float
    use_t: bool
    description: str
    notes: tuple[str, ...] = ()


def group_columns(groups: str, table: UserTable) -> list[str]:
    """``firm^year`` and ``firm:year`` are combinations, unless a column has that very name."""
    if table.has(groups) or groups in table.added or not set(groups) & set(":^"):
        return [groups]
    return [unquote(name) for name in pieces(groups, ":^")]


def cluster_codes(data: CodedRows, groups: Any) -> tuple[str, Ints, pd.Index]:
    name = groups if isinstance(groups, str) else str(getattr(groups, "name", None) or "groups")
    for term in data.terms:
        if isinstance(groups, str) and term.group == groups and term.origin is None:
            return name, term.codes, term.levels
    ways = group_columns(groups, data.source.table) if isinstance(groups, str) else [groups]
    codes, levels = encode_combined([data.column(way, "groups") for way in ways])
    if (missing := codes < 0).any():
        raise InputError(
            f"The clusters {name!r} are missing in {count(int(missing.sum()), 'row')}, such as row "
            f"{first_label(missing, data.index)}. Fill them in, or drop those rows."
        )
    return name, codes, levels


@dataclass(frozen=True)
class Clustered:
    """The covariance with no small-sample factor, the ways and their numbers of clusters, and the
    number of effects that count in that factor."""

    matrix: Floats
    names: tuple[str, ...]
    sizes: list[int]
    counted: int


class CovarianceSums(ABC):
    """The sums over rows behind each covariance, wherever the rows are."""

    def __init__(self, data: CodedRows, fit: LeastSquares, nobs: int) -> None:
        self.data, self.fit, self.nobs = data, fit, nobs

    @abstractmethod
    def white(self) -> Floats:
        """HC0."""

    @abstractmethod
    def by_leverage(self, kind: str, algorithm: Algorithm) -> Floats:
        """The two matrices of `_covariance.adjusted`."""

    @abstractmethod
    def clustered(self, ways: Sequence[Any]) -> Clustered:
        """With no small-sample factor."""


class RowSums(CovarianceSums):
    def __init__(self, data: CodedRows, fit: LeastSquares) -> None:
        super().__init__(data, fit, data.nobs)

    def _weighted_resid(self) -> Floats:
        return self.fit.resid if self.data.weights is None else self.fit.resid * self.data.weights

    def white(self) -> Floats:
        return _covariance.row_sandwich(self.fit, self._weighted_resid() ** 2)

    def by_leverage(self, kind: str, algorithm: Algorithm) -> Floats:
        data, fit = self.data, self.fit
        leverage = _covariance.leverages(data.layout.absorber, fit, algorithm)
        centred = data.endog - mean(data.endog, data.weights)
        return _covariance.adjusted(kind, centred, fit, data.weights, leverage)

    def clustered(self, ways: Sequence[Any]) -> Clustered:
        names, clusters, levels = zip(*(cluster_codes(self.data, way) for way in ways))
        matrix = np.empty((0, 0))
        if len(self.fit.kept):
            matrix = _covariance.clustered(self.fit, self._weighted_resid(), clusters)
        counted = _covariance.unnested_parameters(self.data.terms, clusters)
        return Clustered(matrix, names, list(map(len, levels)), counted)


def cluster_factor(
    n: int, rank: int, counted: int, n_clusters: int, options: CovarianceOptions
) -> float:
    """G/(G − 1) × (n − 1)/(n − K), where K is `counted`, or the full `rank` on request."""
    if not options.use_correction:
        return 1.0
    k = counted if options.k_fixef == "nonnested" and counted < n else rank
    return n_clusters / (n_clusters - 1) * (n - 1) / (n - k) if k < n else np.nan


def _clustered(sums: CovarianceSums, df_resid: int, options: CovarianceOptions) -> Covariance:
    found = sums.clustered(options.ways)
    fewest, counted = min(found.sizes), len(sums.fit.kept) + found.counted
    if fewest == 1:
        raise InputError(
            f"The clusters {found.names[found.sizes.index(1)]!r} have one level in the sample; at "
            "least two are needed."
        )
    factor = cluster_factor(sums.nobs, sums.nobs - df_resid, counted, fewest, options)
    ways = " and ".join(f"{name} ({size:,})" for name, size in zip(found.names, found.sizes))
    matrix = factor * found.matrix
    return Covariance(matrix, "cluster", df_resid, fewest - 1, True, f"clustered by {ways}")


def _blank(sums: CovarianceSums, matrix: Floats, flagged: Bools, why: str) -> Floats:
    """Set the variances of the flagged coefficients to NaN, and say why."""
    if flagged.any():
        names = [sums.data.exog_names[j] for j in sums.fit.kept[flagged]]
        warn(f"The standard errors of {names} are NaN: {why}.")
    return np.where(flagged | flagged[:, None], np.nan, matrix)


def _by_leverage(sums: CovarianceSums, df_resid: int, options: CovarianceOptions) -> Covariance:
    kind, algorithm, fit = options.cov_type, options.algorithm, sums.fit
    if len(fit.kept) == 0:
        return Covariance(np.empty((0, 0)), kind, df_resid, df_resid, False, kind)
    matrix, hidden = sums.by_leverage(kind, algorithm)
    matrix = _blank(
        sums,
        matrix,
        hidden.diagonal() > SATURATED * (fit.root**2).sum(axis=1),
        "they rest on rows of leverage one, whose variance cannot be estimated",
    )
    note = f"Leverages are estimated by random projection, seed {algorithm.seed}."
    exact = algorithm.is_exact(sums.data.layout.absorber.solver)
    return Covariance(matrix, kind, df_resid, df_resid, False, kind, () if exact else (note,))


def _dyadic(data: CodedRows, fit: LeastSquares, df_resid: int) -> Covariance:
    n = data.focal.size
    matrix, notes = np.empty((0, 0)), []
    if len(fit.kept):
        weighted = data.border.absorber.weighted(fit.resid)
        matrix, conservative = _covariance.dyadic(fit, weighted, data.focal)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            matrix = conservative
            notes.append(
                "The dyadic covariance was not positive definite, so each pair of nodes counts "
                "twice."
            )
    factor = n / (n - 1) * data.nobs / df_resid
    return Covariance(factor * matrix, "dyadic", df_resid, n - 1, True, "dyadic", tuple(notes))


def _of_type(sums: CovarianceSums, df_resid: int, options: CovarianceOptions) -> Covariance:
    fit, k, kind = sums.fit, len(sums.fit.kept), options.cov_type
    if df_resid <= 0:
        warn(
            "The model has no residual degrees of freedom: it fits exactly, and has no standard "
            "errors."
        )
        return Covariance(np.full((k, k), np.nan), kind, df_resid, np.nan, True, kind)
    if kind == "nonrobust":
        matrix = fit.rss / df_resid * fit.root @ fit.root.T
        return Covariance(matrix, kind, df_resid, df_resid, True, kind)
    if kind == "cluster":
        return _clustered(sums, df_resid, options)
    if kind == "dyadic":
        return _dyadic(sums.data, fit, df_resid)
    if kind in ("HC0", "HC1"):
        factor = sums.nobs / df_resid if kind == "HC1" else 1.0
        return Covariance(factor * sums.white(), kind, df_resid, df_resid, False, kind)
    return _by_leverage(sums, df_resid, options)


def _without_zeros(sums: CovarianceSums, found: Covariance) -> Floats:
    """A variance that is rounding error would make any coefficient significant."""
    data, fit, variances = sums.data, sums.fit, found.matrix.diagonal()
    if len(variances) == 0 or found.df_resid <= 0:
        return found.matrix
    if fits_exactly(fit.rss, data.endog, data.weights):
        why = "the model fits the outcome exactly, so they would be zero"
        return _blank(sums, found.matrix, ~np.isnan(variances), why)
    plain = fit.rss / found.df_resid * (fit.root**2).sum(axis=1)
    why = (
        "they are numerically zero, because the residuals cancel within each cluster. There are "
        "too few clusters, or too few in which these covariates vary"
        if found.cov_type == "cluster"
        else "they are numerically zero, because the rows that identify them have no residuals"
    )
    return _blank(sums, found.matrix, np.abs(variances) <= _ZERO * plain, why)


def covariance(
    sums: CovarianceSums, options: CovarianceOptions, use_t: bool | None, n_merged: int = 0
) -> Covariance:
    """`n_merged` is how much more rank the effects have than those of `sums.data`."""
    df_resid, notes = residual_df(sums.data, sums.fit, sums.nobs - n_merged)
    found = _of_type(sums, df_resid, options)
    why = (
        f"the {options.cov_type} estimate of their variance is negative, as it can be in small "
        "samples"
    )
    matrix = _without_zeros(sums, found)
    return replace(
        found,
        matrix=_blank(sums, matrix, matrix.diagonal() < 0, why),
        use_t=found.use_t if use_t is None else use_t,
        notes=(*notes, *found.notes),
    )
