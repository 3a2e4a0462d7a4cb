"""The rank of a design's effects."""

from collections.abc import Sequence

from netreg._types import Ints
from netreg.design._terms import Term
from netreg.linalg._components import connected_components
from netreg.linalg._solver import Solver


def pair_components(first: Term, second: Term) -> tuple[int, Ints, Ints]:
    """The components of the bipartite graph of two terms, and those of each term's levels."""
    size = first.size + second.size
    found, label = connected_components(first.codes, second.codes + first.size, size)
    return found, label[: first.size], label[first.size :]


def effects_rank(terms: Sequence[Term], solver: Solver) -> tuple[int, bool]:
    """The rank, and whether it is exact.

    Where it is not, it is an upper bound: each set of intercepts loses one dimension for each
    component that it forms with whichever earlier set gives the most.
    """
    rank = solver.rank()
    if rank is not None:
        return rank, True
    intercepts = [term for term in terms if term.is_intercept]
    redundant = sum(
        max(pair_components(earlier, term)[0] for earlier in intercepts[:position])
        for position, term in enumerate(intercepts)
        if position
    )
    for term in terms:
        if term.origin is not None:
            redundant += connected_components(term.origin, term.codes, term.size)[0]
    # Columns that the fringe has already shown to be dependent may tighten the bound.
    return min(solver.size - redundant, solver.fringe.rank + solver.fringe.core.pattern.size), False
