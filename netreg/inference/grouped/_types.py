"""The moments of workers' and firms' expected outcomes (Borovičková and Shimer, 2020).

Two matches of one worker share the worker's type and nothing else, and so for a firm.
"""

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.linalg.matrices._grouping import group_sum


def with_two_matches(worker: Ints, firm: Ints) -> Bools:
    """The largest set of matches in which every worker and every firm has two."""
    keep = np.arange(len(worker))
    while True:
        enough = np.logical_and(*(np.bincount(c[keep])[c[keep]] > 1 for c in (worker, firm)))
        if enough.all():
            return np.isin(np.arange(len(worker)), keep)
        keep = keep[enough]


def _others(codes: Ints, y: Floats, w: Floats, target: Floats) -> tuple[Floats, float, float]:
    """By match, the mean of the unit's other matches; and the means of the units' types and of
    their squares, under the `target` weights."""
    size, root = int(codes.max()) + 1, np.sqrt(w)
    mass, sums, roots, rooted, squares = (
        group_sum(codes, values, size) for values in (w, w * y, root, root * y, w * y**2)
    )
    repeated = np.bincount(codes) > 1
    squared = (rooted**2 - squares)[repeated] / (roots**2 - mass)[repeated]
    rest = np.where(repeated[codes], mass[codes] - w, np.nan)
    square = np.average(squared, weights=group_sum(codes, target, size)[repeated])
    mean = np.average(sums[codes] / mass[codes], weights=target)
    return (sums[codes] - w * y) / rest, float(mean), float(square)


def type_moments(matches: pd.DataFrame) -> tuple[float, float, float]:
    """The variances of the workers' and of the firms' types, and their covariance over matches.

    The matches count by any column `target`, and else by their weights.
    """
    w, target = matches["weight"].to_numpy(), matches.get("target", matches["weight"]).to_numpy()
    y = matches["outcome"].to_numpy() - np.average(matches["outcome"], weights=w)
    (own, a, workers), (theirs, b, firms) = (
        _others(matches[n].to_numpy(), y, w, target) for n in ("worker", "firm")
    )
    known = np.isfinite(own * theirs)
    both = np.average(((own - a) * (theirs - b))[known], weights=target[known])
    return workers - a**2, firms - b**2, float(both)
