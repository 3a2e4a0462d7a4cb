"""The record of which input rows a sample holds, and why it lacks the others."""

from dataclasses import dataclass

import numpy as np

from netreg._types import Bools


@dataclass(frozen=True, repr=False)
class Sample:
    """The rows of the input that an estimate uses.

    Attributes
    ----------
    mask : ndarray of bool
        One entry for each input row, in order: True if it was kept.
    dropped : dict of str to int
        The other rows, counted under the first reason that applied to each.
    """

    mask: Bools
    dropped: dict[str, int]

    def __post_init__(self) -> None:
        self.mask.setflags(write=False)

    @property
    def nobs(self) -> int:
        """The number of rows kept."""
        return int(np.count_nonzero(self.mask))

    def __repr__(self) -> str:
        return f"Sample(nobs={self.nobs}, dropped={self.dropped})"


def narrow(sample: Sample, steps: dict[str, Bools]) -> Sample:
    """Apply, in order, masks over the sample's rows that say which survive each reason."""
    left = sample.nobs
    keep, dropped = np.ones(left, bool), dict(sample.dropped)
    for reason, survives in steps.items():
        keep &= survives
        if lost := left - int(np.count_nonzero(keep)):
            dropped[reason] = dropped.get(reason, 0) + lost
            left -= lost
    mask = sample.mask.copy()
    mask[sample.mask] = keep
    return Sample(mask, dropped)
