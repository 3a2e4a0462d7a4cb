"""Tell the user when double precision is not enough for a sandwich."""

import numpy as np

from netreg._errors import warn
from netreg._types import Floats

_TOLERATED = 1e-3


def check_sandwich(diagonal: Floats, meat: Floats, inverse: Floats, sandwich: Floats) -> None:
    """Where only light rows cross a bottleneck, Z is huge and ZGZ is not. It is then what is left
    of terms of size Z²G that cancel. Sizes are compared with S scaled to a unit diagonal."""
    n = len(diagonal)
    if n == 0:
        return
    middle = np.sum(np.abs(meat[:n]) / np.where(diagonal > 0, diagonal, np.inf))
    rounding = np.finfo(float).eps * np.mean(diagonal * inverse[:n]) ** 2 * middle
    if rounding > _TOLERATED * np.mean(diagonal * np.abs(sandwich[:n])):
        warn(
            "Rounding error may spoil these variances, because parts of the graph are joined only "
            "by rows of very little weight. Narrow the range of the weights, or drop those rows."
        )
