"""Choose the covariates to keep."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from netreg._types import Floats, Ints
from netreg.design.formula._traits import ColumnTraits

# What is a column's own must exceed this many times the worst rounding of its inputs, which leaves
# room for a few steps of arithmetic in 32 bits.
_ROUNDINGS = 4.0


def _in_order(
    triangle: Floats, floor: Floats, noise: Floats | None, order: Iterable[int]
) -> tuple[Ints, Floats]:
    """Keep each column with more than its `floor` outside the span of those before, and more than
    the `noise` of the combination that leaves that."""
    kept: list[int] = []
    basis, upper = np.empty((len(triangle), 0)), np.zeros((triangle.shape[1],) * 2)
    for j in order:
        column, k, least = triangle[:, j], len(kept), floor[j]
        upper[:k, k] = basis.T @ column
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - basis @ (basis.T @ column)
        upper[k, k] = own = np.linalg.norm(column)
        if noise is not None and own > least:
            mix = np.append(-linalg.solve_triangular(upper[:k, :k], upper[:k, k]) if k else [], 1.0)
            spread = mix @ noise[np.ix_([*kept, j], [*kept, j])] @ mix
            least = max(least, _ROUNDINGS * np.sqrt(max(spread, 0.0)))
        if own > least:
            kept.append(j)
            basis = np.column_stack([basis, column / own])
    if not kept:
        return np.empty(0, int), np.empty((0, 0))
    return np.array(kept), linalg.solve_triangular(basis.T @ triangle[:, kept], np.eye(len(kept)))


def independent_columns(
    triangle: Floats,
    floor: Floats,
    traits: ColumnTraits | None,
    total: float,
    unit: Floats | None = None,
    allowed: Ints | None = None,
) -> tuple[Ints, Floats]:
    """The numbers of the columns to keep, among those `allowed`, and the matrix that makes them
    orthonormal. The triangle is of rows of `total` weight, in columns divided by `unit`.

    Of two collinear terms the later goes. Within a term of dummies, the base or first level does.
    """
    allowed = np.arange(triangle.shape[1]) if allowed is None else allowed
    noise = None if traits is None or traits.rounding is None else traits.rounding * total
    if noise is not None and unit is not None:
        noise = noise / unit / unit[:, None]
    found = _in_order(triangle, floor, noise, allowed)
    if traits is None or len(found[0]) == len(allowed) or (traits.term < 0).all():
        return found
    order: list[int] = []
    for own in np.split(allowed, np.flatnonzero(np.diff(traits.term[allowed])) + 1):
        if traits.term[own[0]] >= 0:
            own = _in_order(triangle, floor, noise, own[np.lexsort((-own, traits.at_base[own]))])[0]
        order += own[np.lexsort((own, traits.at_base[own]))].tolist()
    kept = np.sort(_in_order(triangle, floor, noise, order)[0])
    return _in_order(triangle, 0 * floor, None, kept)
