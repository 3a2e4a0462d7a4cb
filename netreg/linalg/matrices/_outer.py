"""Selected entries of the outer product of two blocks of vectors."""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import in_lanes
from netreg.linalg.matrices._grouping import as_floats
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import (
    AHEAD,
    WIDTH,
    inner,
    load,
    prefetch,
    times,
)


@kernel
def _add_products(rows: Ints, cols: Ints, left: Floats, right: Floats, out: Floats) -> None:
    for e in range(len(rows)):
        prefetch(right, cols[min(e + AHEAD, len(cols) - 1)])
        out[e] += inner(load(left, rows[e]), load(right, cols[e]))


@kernel
def _add_mixed(
    rows: Ints, cols: Ints, left: Floats, right: Floats, mix: Floats, out: Floats
) -> None:
    for e in range(len(rows)):
        both = times(load(left, rows[e]), load(right, cols[e]))
        for k in range(len(out)):
            out[k, e] += inner(both, load(mix, k))


def add_products_at(rows: Ints, cols: Ints, left: Floats, right: Floats, out: Floats) -> None:
    """Add these entries of left @ right.T. Both have `WIDTH` columns."""
    assert left.shape[1] == right.shape[1] == WIDTH
    _add_products(rows, cols, as_floats(left), as_floats(right), out)


def add_mixed_at(
    rows: Ints, cols: Ints, left: Floats, right: Floats, mix: Floats, out: Floats
) -> None:
    """Add to ``out[k]`` these entries of ``(left * mix[:, k]) @ right.T``."""
    _add_mixed(
        rows, cols, in_lanes(left), in_lanes(right), as_floats(in_lanes(mix.T)), out[: mix.shape[1]]
    )


def add_outer(pattern: Pattern, left: Floats, right: Floats, out: Floats) -> None:
    """Add the upper triangle of left @ right.T, on the pattern."""
    nodes = np.arange(pattern.size, dtype=np.int32)
    add_products_at(nodes, nodes, left, right, out[: pattern.size])
    add_products_at(pattern.rows, pattern.cols, left, right, out[pattern.size :])
