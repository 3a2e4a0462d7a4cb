"""Extreme eigenvalues of a graph, the cut that its Fiedler vector suggests, and PageRank."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netreg._errors import ConvergenceError
from netreg._types import Bools, Floats
from netreg.graph._weighted import Graph
from netreg.linalg.iterative._eigen import CROWDED_TOLERANCE, extreme_eigenpairs
from netreg.linalg.matrices._grouping import group_sum

_DAMPING = 0.85


def fiedler(graph: Graph, solve: Callable[[Floats], Floats]) -> tuple[float, Floats]:
    """λ₂ of the largest component's normalized Laplacian, and D^(−1/2) times its eigenvector.

    Lanczos runs on the inverse, where λ₂ stands apart however poorly connected the graph is.
    """
    main, root = graph.main, np.sqrt(graph.degree[graph.main])[:, None]
    trivial = root / np.linalg.norm(root)

    def inverse(x: Floats) -> Floats:
        rhs = np.zeros((len(graph.degree), x.shape[1]))
        rhs[main] = root * (x - trivial * (trivial * x).sum(axis=0))
        image = root * solve(rhs)[main]
        return image - trivial * (trivial * image).sum(axis=0)

    values, vectors = extreme_eigenpairs(inverse, len(main), 1)
    return float(1 / values[0]), (vectors / root)[:, 0]


def sweep_cut(graph: Graph, score: Floats) -> tuple[Bools, float, float]:
    """The best cut of the largest component at a threshold of `score`.

    Returns its smaller side, the weight that crosses it, and that weight over the side's volume.
    """
    nodes = graph.main[np.argsort(score, kind="stable")]
    n, edges = len(nodes), sparse.triu(graph.adjacency[nodes][:, nodes], format="coo")
    crossing = np.cumsum(group_sum(edges.row, edges.data, n) - group_sum(edges.col, edges.data, n))[
        :-1
    ]
    volume = np.cumsum(graph.degree[nodes])
    below, above = volume[:-1], volume[-1] - volume[:-1]
    conductance = crossing / np.minimum(below, above)
    best = int(np.argmin(conductance))
    side = np.zeros(len(graph.degree), bool)
    side[nodes[: best + 1] if below[best] <= above[best] else nodes[best + 1 :]] = True
    return side, float(crossing[best]), float(conductance[best])


def signless_radius(graph: Graph) -> float:
    """λ_F of Sakamoto (2025): the largest eigenvalue of D + A, on the largest component.

    Its relative error is at most `CROWDED_TOLERANCE`, and far less if it stands apart.
    """
    main = graph.main
    signless = graph.adjacency[main][:, main] + sparse.diags_array(graph.degree[main])
    values, _ = extreme_eigenpairs(
        lambda x: signless @ x, len(main), 1, tolerance=CROWDED_TOLERANCE
    )
    return float(values[0])


def pagerank(flows: sparse.csr_array) -> Floats:
    """With damping 0.85. A node with no outflow passes its rank to all nodes alike."""
    n, outflow = flows.shape[0], flows.sum(axis=1)
    share = np.divide(_DAMPING, outflow, out=np.zeros(n), where=outflow > 0)
    inflows, rank = flows.T.tocsr(), np.full(n, 1 / n)
    for _ in range(300):
        passed = inflows @ (rank * share)
        previous, rank = rank, passed + (1 - passed.sum()) / n
        if np.abs(rank - previous).sum() < 1e-13:
            return rank
    raise ConvergenceError("PageRank did not converge in 300 iterations.")
