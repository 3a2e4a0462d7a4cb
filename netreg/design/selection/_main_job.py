"""Keep one firm for each worker and period."""

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.linalg.matrices._grouping import combine, group_mean, group_sum

REASONS = ("not the main job", "tied for the main job")


def main_job_steps(worker: Ints, firm: Ints, time: Floats, size: Floats) -> dict[str, Bools]:
    """The job with the largest `size` in one of the period's rows.

    A tie goes to the firm where the worker has more rows, and then the larger mean size. If it
    stands, nothing but the ids tells the jobs apart, and the whole period goes.
    """
    slot, slots = combine(worker, pd.factorize(time)[0])
    if len(slots) == len(worker):
        return dict.fromkeys(REASONS, np.ones(len(worker), bool))
    match, matches = combine(worker, firm)
    leading = np.ones(len(worker), bool)
    length, typical = (
        group_sum(match, None, len(matches)),
        group_mean(match, size, None, len(matches)),
    )
    for key in (size, length[match], typical[match].astype(np.float32)):
        best = np.full(len(slots), -np.inf)
        np.maximum.at(best, slot[leading], key[leading])
        leading &= key == best[slot]
    lowest, highest = np.full(len(slots), np.iinfo(np.int32).max), np.full(len(slots), -1)
    np.minimum.at(lowest, slot[leading], firm[leading])
    np.maximum.at(highest, slot[leading], firm[leading])
    tied = (lowest != highest)[slot]
    return dict(zip(REASONS, (tied | (firm == highest[slot]), ~tied)))
