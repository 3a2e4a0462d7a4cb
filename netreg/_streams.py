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
    SPECTRUM = 10
    WEAK_DIRECTIONS = 13
    FORM_BLOCKS = 14
    SPLIT_SAMPLES = 15
    CONTROL_NOISE = 16
    ORDER_OF_UNITS = 17
    GROUP_BIAS = 31
    GROUP_ERRORS = 32
    RANKS = 33
    ATTRITION = 34
    SAMPLED_WORKERS = 35
    TWO_OUTCOMES = 36
    EFFECT_REGRESSION = 37
    SHRINKAGE_RISK = 38
    SHARED_SHOCKS = 39

    # Node shocks: the response of least squares to each source of error.
    WHITE_NOISE = 2
    NODE_SHOCKS = 3
    SPELL_NOISE = 4
    PAIR_SHOCKS = 5
    FITTED_ERRORS = 12
    FITTED_ERRORS_BY_SPELL = 29

    # The shock-robust estimator.
    ROBUST_NODE_SHOCKS = 20
    ROBUST_NOISE = 21
    ROBUST_PAIR_SHOCKS = 22
    NODE_MOMENT_ENTRIES = 23
    PAIR_MOMENT_ENTRIES = 24
    FORM_ENTRIES = 26
    UNEVEN_NOISE = 27
    ROBUST_VARIANCE_TRACE = 28

    # Clustered standard errors of effects, and other models.
    CLUSTERS = 11
    TUKEY_BIAS = 30

    # Generic vectors for numerical methods, which take no seed from the user.
    LANCZOS_START = 100
    SLOW_MODES_START = 101
    TRIAL_SOLVE = 102
    NULL_SPACE = 103
    APPROXIMATE_CHOLESKY = 104
    BASIS_OF_FORMS = 105
    DROPPED_COLUMNS = 106
    GRAPH_HASHES = 107


def generator(stream: Stream, seed: int = 0, batch: int = 0) -> np.random.Generator:
    """The generator for one batch of a stream, under the user's seed."""
    return np.random.default_rng([int(seed), int(stream), batch])


def published_generator(seed: int, *keys: int) -> np.random.Generator:
    """The generator for a random choice that is part of an estimator or a test, such as a packing
    of cycles, a starting value or the groups of a jackknife.

    A user who publishes such a seed must get the same choice from every release, so these draws
    depend on the seed and the caller's `keys` alone.
    """
    return np.random.default_rng([int(seed), *keys])
