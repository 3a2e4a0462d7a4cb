"""The named streams of random numbers.

Every use of randomness draws from a stream of its own. Two figures then share draws only by design,
and no figure depends on what was computed before it. A stream's number is part of its seed, so a
change of that number moves the figures that the stream serves.
"""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """What the draws are for."""

    LEVERAGES = 0
    SANDWICHES = 1

    # Leave-out estimates and their standard errors.
    VARIANCE_TRACE = 9
    VARIANCE_MODEL = 10
    GROUP_BIAS = 31
    GROUP_ERRORS = 32
    RANKS = 33
    ATTRITION = 34

    # Node shocks and clusters.
    CLUSTERS = 11

    # Other models.
    TUKEY_BIAS = 30


def generator(stream: Stream, seed: int = 0, batch: int = 0) -> np.random.Generator:
    """The generator for one batch of a stream, under the user's seed."""
    return np.random.default_rng([int(seed), int(stream), batch])
