"""Read `cov_type` and `cov_kwds`, and compute the covariance that they ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design._data import Data
from netreg.design._ids import encode
from netreg.design._values import first_label
from netreg.inference import _covariance
from netreg.inference._least_squares import LeastSquares, mean
from netreg.linalg._leverage import SATURATED
from netreg.linalg._projection import Algorithm

_RANDOM = ("algorithm", "draws", "seed", "client")
OPTIONS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "HC2": _RANDOM,
    "HC3": _RANDOM,
    "cluster": ("groups", "k_fixef", "use_correction"),
    "leave_out": _RANDOM,
}


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, the degrees of freedom of its tests, and how to describe it."""

    matrix: Floats
    df: float
    use_t: bool
    description: str
    notes: tuple[str, ...] = ()


def check_options(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    more: Mapping[str, tuple[str, ...]] | None = None,
) -> dict[str, Any]:
    allowed = {**(more or {}), **OPTIONS}
    check_choice("cov_type", cov_type, allowed)
    for key in cov_kwds or {}:
        if key not in allowed[cov_type]:
            hint = " Did you mean cov_type='cluster'?" if key == "groups" else ""
            raise InputError(
                f"cov_type={cov_type!r} takes the cov_kwds {list(allowed[cov_type])}, not "
                f"{key!r}.{hint}"
            )
    if cov_type == "cluster" and "groups" not in (cov_kwds or {}):
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': ...}: one column, or two.")
    return dict(cov_kwds or {})


def split_groups(groups: Any) -> list[Any]:
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif getattr(groups, "ndim", 1) == 2:
        ways = list(np.asarray(groups).T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [groups]
    if not 1 <= len(ways) <= 2:
        raise InputError(f"Errors can be clustered one way or two ways; got {len(ways)}.")
    return ways


def cluster_codes(data: Data, groups: Any) -> tuple[str, Ints, pd.Index]:
    name = groups if isinstance(groups, str) else str(getattr(groups, "name", None) or "groups")
    for term in data.terms:
        if isinstance(groups, str) and term.group == groups and term.origin is None:
            return name, term.codes, term.levels
    codes, levels = encode(data.column(groups, "groups"))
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


class RowSums:
    """The sums over rows behind each covariance."""

    def __init__(self, data: Data, fit: LeastSquares) -> None:
        self.data, self.fit, self.nobs = data, fit, data.nobs

    def _weighted_resid(self) -> Floats:
        return self.fit.resid if self.data.weights is None else self.fit.resid * self.data.weights

    def white(self) -> Floats:
        return _covariance.row_sandwich(self.fit, self._weighted_resid() ** 2)

    def by_leverage(self, kind: str, algorithm: Algorithm) -> Floats:
        data, fit = self.data, self.fit
        leverage = _covariance.leverages(data.layout.projector, fit, algorithm)
        centred = data.endog - mean(data.endog, data.weights)
        return _covariance.adjusted(kind, centred, fit, data.weights, leverage)

    def clustered(self, ways: list[Any]) -> Clustered:
        names, clusters, levels = zip(*(cluster_codes(self.data, way) for way in ways))
        matrix = np.empty((0, 0))
        if len(self.fit.kept):
            matrix = _covariance.clustered(self.fit, self._weighted_resid(), clusters)
        counted = _covariance.unnested_parameters(self.data.terms, clusters)
        return Clustered(matrix, names, list(map(len, levels)), counted)


def cluster_factor(
    n: int, rank: int, counted: int, n_clusters: int, options: Mapping[str, Any]
) -> float:
    """G/(G − 1) × (n − 1)/(n − K), where K is `counted`, or the full `rank` on request."""
    rule = options.get("k_fixef", "nonnested")
    check_choice("k_fixef", rule, ("nonnested", "full"))
    if not options.get("use_correction", True):
        return 1.0
    k = counted if rule == "nonnested" and counted < n else rank
    return n_clusters / (n_clusters - 1) * (n - 1) / (n - k) if k < n else np.nan


def _clustered(sums: RowSums, df_resid: int, options: dict[str, Any]) -> Covariance:
    found = sums.clustered(split_groups(options["groups"]))
    for name in (name for name, size in zip(found.names, found.sizes) if size == 1):
        raise InputError(
            f"The clusters {name!r} have one level in the sample; at least two are needed."
        )
    fewest, counted = min(found.sizes), len(sums.fit.kept) + found.counted
    factor = cluster_factor(sums.nobs, sums.nobs - df_resid, counted, fewest, options)
    ways = " and ".join(f"{name} ({size:,})" for name, size in zip(found.names, found.sizes))
    return Covariance(factor * found.matrix, fewest - 1, True, f"clustered by {ways}")


def blank(matrix: Floats, flagged: Bools, names: list[str], why: str) -> Floats:
    """Set the variances of the flagged coefficients to NaN, and say why."""
    if flagged.any():
        warn(f"The standard errors of {[n for n, f in zip(names, flagged) if f]} are NaN: {why}.")
    return np.where(flagged | flagged[:, None], np.nan, matrix)


def _by_leverage(sums: RowSums, df_resid: int, kind: str, options: dict[str, Any]) -> Covariance:
    algorithm, data, fit = Algorithm().updated(options), sums.data, sums.fit
    if len(fit.kept) == 0:
        return Covariance(np.empty((0, 0)), df_resid, False, kind)
    matrix, hidden = sums.by_leverage(kind, algorithm)
    matrix = blank(
        matrix,
        hidden.diagonal() > SATURATED * (fit.root**2).sum(axis=1),
        [data.exog_names[j] for j in fit.kept],
        "they rest on rows of leverage one, whose variance cannot be estimated",
    )
    note = f"Leverages are estimated by random projection, seed {algorithm.seed}."
    exact = algorithm.is_exact(data.layout.projector.solver)
    return Covariance(matrix, df_resid, False, kind, () if exact else (note,))


def covariance(sums: RowSums, df_resid: int, cov_type: str, options: dict[str, Any]) -> Covariance:
    fit, k = sums.fit, len(sums.fit.kept)
    if df_resid <= 0:
        warn(
            "The model has no residual degrees of freedom: it fits exactly, and has no standard "
            "errors."
        )
        return Covariance(np.full((k, k), np.nan), np.nan, True, cov_type)
    if cov_type == "nonrobust":
        return Covariance(fit.rss / df_resid * fit.root @ fit.root.T, df_resid, True, cov_type)
    if cov_type == "cluster":
        return _clustered(sums, df_resid, options)
    if cov_type in ("HC0", "HC1"):
        factor = sums.nobs / df_resid if cov_type == "HC1" else 1.0
        return Covariance(factor * sums.white(), df_resid, False, cov_type)
    return _by_leverage(sums, df_resid, cov_type, options)
