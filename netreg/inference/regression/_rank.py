"""The rank of a design's effects."""

from collections.abc import Sequence

import numpy as np

from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._components import connected_components


def pair_components(first: Term, second: Term) -> tuple[int, Ints, Ints]:
    """The components of the bipartite graph of two terms, and those of each term's levels."""
    size = first.size + second.size
    found, label = connected_components(first.codes, second.codes + first.size, size)
    return found, label[: first.size], label[first.size :]


def is_nested(term: Term, clusters: Ints) -> bool:
    if term.origin is not None:
        return False
    if term.codes is clusters:
        return True
    if clusters.max() >= term.size:
        return False
    return is_constant_within(term, clusters)


def is_constant_within(term: Term, values: np.ndarray) -> bool:
    """Whether each level of the term has a single one of these values by row."""
    own = np.empty(term.size, values.dtype)
    for rows in (slice(100_000), slice(None)):  # a few rows usually show that it has not
        own[term.codes[rows]] = values[rows]
        if not np.array_equal(own[term.codes[rows]], values[rows]):
            return False
    return True


def _spans(fine: Term, coarse: Term) -> bool:
    same_slope = fine.slope is coarse.slope or np.array_equal(fine.slope, coarse.slope)  # type: ignore[arg-type]
    return same_slope and coarse.origin is None and is_nested(fine, coarse.codes)


def needed_terms(terms: Sequence[Term]) -> list[Term]:
    """Without those that a single other term spans, as ``firm:year`` does ``firm``."""
    kept = list(terms)
    for term in reversed(terms):
        if any(other is not term and _spans(other, term) for other in kept):
            kept.remove(term)
    return kept


def effects_rank(data: CodedRows) -> tuple[int, bool]:
    """The rank of all the effects, and whether it is exact. What a border adds always is."""
    border = data.border
    rank, exact = cells_rank(
        data.main_terms if border.width else data.terms, border.absorber.solver
    )
    return rank + border.rank, exact


def cells_rank(terms: Sequence[Term], solver: Solver) -> tuple[int, bool]:
    """The rank of the terms that the `solver` has, and whether it is exact.

    Where it is not, it is an upper bound: each set of intercepts loses one dimension for each
    component that it forms with whichever earlier set gives the most.
    """
    rank = solver.rank()
    if rank is not None:
        return rank, True
    terms = needed_terms(terms)
    intercepts = [term for term in terms if term.is_intercept]
    redundant = sum(
        max(pair_components(earlier, term)[0] for earlier in intercepts[:position])
        for position, term in enumerate(intercepts)
        if position
    )
    for term in terms:
        if term.origin is not None:
            redundant += connected_components(term.origin, term.codes, term.size)[0]
    bound = sum(term.size for term in terms) - redundant
    if len(terms) == len(intercepts) <= 2:
        return bound, True
    # Columns that the fringe has already shown to be dependent may tighten the bound.
    return min(bound, solver.fringe.rank + solver.fringe.core.pattern.size), False
