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


def _others(codes: Ints, y: Floats, w: Floats) -> tuple[Floats, float]:
    """By match, the mean of the unit's other matches; and the mean of the units' squared types."""
    size, root = int(codes.max()) + 1, np.sqrt(w)
    mass, sums, roots, rooted, squares = (
        group_sum(codes, values, size) for values in (w, w * y, root, root * y, w * y**2)
    )
    repeated = np.bincount(codes) > 1
    squared = (rooted**2 - squares)[repeated] / (roots**2 - mass)[repeated]
    rest = np.where(repeated[codes], mass[codes] - w, np.nan)
    return (sums[codes] - w * y) / rest, float(np.average(squared, weights=mass[repeated]))


def type_moments(matches: pd.DataFrame) -> tuple[float, float, float]:
    """The variances of the workers' and of the firms' types, and their covariance over matches."""
    w = matches["weight"].to_numpy()
    y = matches["outcome"].to_numpy() - np.average(matches["outcome"], weights=w)
    (own, workers), (theirs, firms) = (
        _others(matches[n].to_numpy(), y, w) for n in ("worker", "firm")
    )
    known = np.isfinite(own * theirs)
    return workers, firms, float(np.average((own * theirs)[known], weights=w[known]))
