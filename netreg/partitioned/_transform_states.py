"""The states of formulaic's stateful transforms, for a column that is spread over partitions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats
from netreg.partitioned._graphs import Delayed, compute, each, merged, total

_BINS = 1024


def _sum(vectors: list[Delayed], function: Callable[..., Any], *shared: Any) -> Any:
    return compute(total(each(function, vectors, *shared)))[0]


def _scale(vectors: list[Delayed], options: dict[str, Any]) -> dict[str, Any]:
    centre, ddof = options.get("center", True), options.get("ddof", 1)
    scale = options.get("scale", options.get("rescale", False))
    n, sums = _sum(vectors, lambda x: np.array([len(x), x.sum()]))
    if isinstance(centre, bool):
        centre = sums / n if centre else None
    if isinstance(scale, bool):
        squares = _sum(vectors, lambda x: np.sum((x - (centre or 0)) ** 2)) if scale else None
        scale = None if squares is None else np.sqrt(squares / (n - ddof))
    return {"ddof": ddof, "center": centre, "scale": scale}


def _next_moments(x: Floats, alpha: list[float], norms: list[float]) -> Floats:
    """Σp² and Σxp² for the next monic orthogonal polynomial p of the three-term recurrence."""
    x = x[~np.isnan(x)]
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for k, shift in enumerate(alpha):
        previous, current = current, (x - shift) * current - norms[k] / norms[k - 1] * previous
    return np.array([np.sum(current**2), np.sum(x * current**2)])


def _polynomial(vectors: list[Delayed], options: dict[str, Any]) -> dict[str, Any]:
    alpha: list[float] = []
    norms: list[float] = []
    for _ in range(options["degree"] + 1):
        norm, first = _sum(vectors, _next_moments, tuple(alpha), tuple(norms))
        alpha.append(first / norm)
        norms.append(norm)
    return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}


def _histograms(x: Floats, ranges: Floats) -> Floats:
    """Ranges × (count, least, greatest) × bins."""
    out = np.zeros((len(ranges), 3, _BINS)) + np.array([0, np.inf, -np.inf])[:, None]
    for (low, high), (count, least, greatest) in zip(ranges, out):
        inside = x[(x >= low) & (x <= high)]
        at = np.zeros(len(inside), int)
        if 0 < high - low < np.inf:
            at = np.minimum(((inside - low) / (high - low) * _BINS).astype(int), _BINS - 1)
        count += np.bincount(at, minlength=_BINS)
        np.minimum.at(least, at, inside)
        np.maximum.at(greatest, at, inside)
    return out


def _pooled(histograms: list[Floats]) -> Floats:
    count, least, greatest = np.moveaxis(np.array(histograms), 2, 0)
    return np.stack([count.sum(axis=0), least.min(axis=0), greatest.max(axis=0)], axis=1)


def quantiles(vectors: list[Delayed], shares: Floats, low: float, high: float) -> Floats:
    """Exactly those of numpy, over the values in [low, high]. Each pass narrows every order
    statistic that they need to one bin of a histogram."""

    def histograms(ranges: Floats) -> Floats:
        return compute(merged(each(_histograms, vectors, ranges), _pooled))[0]

    n, least, greatest = histograms(np.array([[low, high]]))[0]
    if not np.isfinite(greatest.max() - least.min()):
        raise InputError("The argument of bs() is infinite, or has no values within its bounds.")
    position = shares * (n.sum() - 1)
    rank = np.concatenate([np.floor(position), np.ceil(position)])
    ranges, rows = np.tile([least.min(), greatest.max()], (len(rank), 1)), np.arange(len(rank))
    while (ranges[:, 0] < ranges[:, 1]).any():
        found = histograms(ranges)
        upto = np.cumsum(found[:, 0], axis=1)
        at = (upto <= rank[:, None]).sum(axis=1)
        rank -= upto[rows, at] - found[rows, 0, at]
        ranges = found[rows, 1:, at]
    below, above = np.split(ranges[:, 0], 2)
    return below + (above - below) * (position % 1)


def _spline(vectors: list[Delayed], options: dict[str, Any]) -> dict[str, Any]:
    """From a short vector with the same extremes and the same quantiles at the knots."""
    from formulaic.transforms import basis_spline

    inner = max((options["df"] or 0) - options["degree"] - options["include_intercept"], 0)
    low, high = -np.inf, np.inf
    if options["extrapolation"] in ("clip", "na", "zero"):
        low = low if options["lower_bound"] is None else options["lower_bound"]
        high = high if options["upper_bound"] is None else options["upper_bound"]
    state: dict[str, Any] = {}
    transform = getattr(basis_spline, "basis_spline", basis_spline)
    transform(quantiles(vectors, np.linspace(0, 1, inner + 2), low, high), _state=state, **options)
    return state


LEARNERS = {
    "center": _scale,
    "scale": _scale,
    "standardize": _scale,
    "poly": _polynomial,
    "bs": _spline,
}


def options_of(transform: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """A call's arguments by name, with the defaults, and without the data or the state."""
    bound = inspect.signature(transform).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return {k: v for k, v in list(bound.arguments.items())[1:] if not k.startswith("_")}
