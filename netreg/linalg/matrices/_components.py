"""Connected components, by union-find."""

import numpy as np

from netreg._types import Ints
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, prefetch


@kernel
def _label(first: Ints, second: Ints, parent: Ints) -> int:
    for e in range(len(first)):
        a, b = first[e], second[e]
        prefetch(parent, second[min(e + AHEAD, len(first) - 1)])
        while parent[a] != parent[b]:  # Rem's algorithm, with splicing
            if parent[a] < parent[b]:
                a, b = b, a
            above = parent[a]
            parent[a] = parent[b]
            if above == a:
                break
            a = above
    found = 0
    for node in range(len(parent)):  # a parent precedes its children
        if parent[node] == node:
            parent[node] = found
            found += 1
        else:
            parent[node] = parent[parent[node]]
    return found


def connected_components(first: Ints, second: Ints, size: int) -> tuple[int, Ints]:
    """The number of components, and each node's, numbered by their lowest node."""
    labels = np.arange(size, dtype=np.int32)
    return _label(as_codes(first), as_codes(second), labels), labels
