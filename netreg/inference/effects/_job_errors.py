"""A test of whether a variable v shares the errors of the other rows of its job, as a starting wage
does.

A stayer's rows are left out one by one, so they show the covariance of v with their own errors
alone. A mover's match shows that too, but it can also be left out whole. The gap between the two
estimates of cov(v̄, ε̄) for movers' matches is thus what the correction misses for a stayer.
"""

import numpy as np

from netreg._types import Floats
from netreg.design.selection._selection import matches_of
from netreg.inference.effects._assumptions import TESTED_ROWS, Evidence
from netreg.inference.leave_out._sample import Refit
from netreg.linalg.matrices._grouping import compact, group_mean, group_sum


def missed_for_stayers(refit: Refit, errors: Floats, v: Floats, share: Floats) -> Evidence:
    """The bias that the gap gives the product of v with the workers' effects.

    `errors` are those of predicting each row with its match left out. v has mean zero under the
    `share` of each row.
    """
    data, matches = refit.data, matches_of(refit.data)
    workers, step = data.sides[0], -(-data.nobs // TESTED_ROWS)
    moves = matches.is_mover[workers.codes]
    rows = np.flatnonzero(moves & (workers.codes % step == 0))
    match, used = compact(matches.of_row[rows], len(matches.worker))
    weights = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    part = weights / group_sum(match, weights, len(used))[match]
    y = refit.net_outcome()
    whole, mean = (group_mean(match, own[rows], weights, len(used))[match] for own in (errors, y))
    by_row = np.divide(part, 1 - part, out=np.zeros(len(rows)), where=part < 1) * (y[rows] - mean)
    counts = part * (part < 1) * (share[rows] > 0)
    gaps = group_sum(workers.codes[rows], counts * v[rows] * (whole - by_row), workers.size)
    if not gaps.any():
        return Evidence(0.0, 0.0)
    size = share[~moves].sum() * gaps.sum() / counts.sum()
    return Evidence(float(size), float(gaps.sum() / np.linalg.norm(gaps)))
