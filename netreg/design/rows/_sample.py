"""The record of which input rows a sample holds, and why it lacks the others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from netreg._errors import Absent
from netreg._types import Bools


class Sample:
    """The rows of the input that an estimate uses."""

    def __init__(self, mask: Bools, dropped: dict[str, int]) -> None:
        mask.setflags(write=False)
        self._mask, self._dropped = mask, dropped

    @property
    def dropped(self) -> dict[str, int]:
        """The other rows, counted under the first reason that applied to each."""
        return dict(self._dropped)

    @property
    def mask(self) -> Bools:
        """One entry for each input row, in order: True if it was kept."""
        return self._mask

    @property
    def nobs(self) -> int:
        """The number of rows kept."""
        return int(np.count_nonzero(self._mask))

    def __repr__(self) -> str:
        return f"Sample(nobs={self.nobs}, dropped={self.dropped})"


class SampleCounts(Sample):
    """A sample whose rows are elsewhere: on a cluster, where `lazy_mask` finds them, or gone."""

    def __init__(
        self, nobs: int, dropped: dict[str, int], lazy_mask: Callable[[], Any] | None = None
    ) -> None:
        self._nobs, self._dropped, self._lazy_mask = nobs, dropped, lazy_mask

    @property
    def mask(self) -> Any:
        if self._lazy_mask is None:
            raise Absent("A saved sample has counts only: the file holds nothing by row.")
        return self._lazy_mask()

    @property
    def nobs(self) -> int:
        return self._nobs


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
