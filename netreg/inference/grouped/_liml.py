"""Slopes of classes by limited-information maximum likelihood (Bonhomme, Lamadon and Manresa,
2019).

If y = a + bα + ε, then (y − a)/b has the same mean before and after a move between any two classes.
With τ = 1/b and c = a/b that is linear, and the pairs of classes are the instruments.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from netreg._errors import InputError
from netreg._types import Floats
from netreg.inference.grouped._careers import SpellTable

MAX_CLASSES = 100


@dataclass(frozen=True)
class InstrumentedLines:
    """Over rows, a has mean zero and b has mean one. `covariance` is that of b. `strength` is an F
    statistic against a second solution of the moments."""

    a: Floats
    b: Floats
    covariance: Floats
    strength: float


def instrumented_lines(spells: SpellTable) -> InstrumentedLines:
    """Errors are clustered by worker, and allow for many instruments as in Bekker (1994)."""
    k, ends, n = int(spells.firm.max()) + 1, spells.ends, len(spells.origin)
    centre, unit = spells.outcome[ends].mean(), spells.outcome[ends].std()
    classes, root = spells.firm[ends], (1 / spells.weight[ends]).sum(axis=0) ** -0.5
    signs = np.array([[-1.0], [1.0]]) * root
    values = np.vstack([signs * (spells.outcome[ends] - centre) / unit, -signs])
    at = np.tile(np.arange(n), 4), np.vstack([classes, classes + k]).ravel()
    x = sparse.csr_array((values.ravel(), at), (n, 2 * k))[:, :-1]  # the last c is zero
    pair = np.unique(classes[0] * k + classes[1], return_inverse=True)[1]
    z = sparse.csr_array((root / np.sqrt(np.bincount(pair, root**2))[pair], (np.arange(n), pair)))
    reduced, gram = (z.T @ x).toarray(), (x.T @ x).toarray()
    spare = z.shape[1] - (2 * k - 2)
    if spare < 0 or np.linalg.eigvalsh(gram)[0] < -1e-9 or np.linalg.matrix_rank(gram) < 2 * k - 2:
        raise InputError(
            f"The slopes are not identified: {k} classes need moves between at least {2 * k - 2} "
            f"ordered pairs that link them all, and there are {z.shape[1]}. Use fewer classes."
        )
    ratios, vectors = linalg.eigh(reduced.T @ reduced, gram + 1e-13 * np.diag(gram.diagonal()))
    theta, size = vectors[:, 0], np.bincount(spells.firm, spells.weight) / spells.weight.sum()
    theta = theta * (size @ (1 / theta[:k]))
    u, free = x @ theta, linalg.null_space(theta[None] @ gram if ratios[0] > 1e-12 else theta[None])
    # In the directions of `free`, the regressors are purged of the residual.
    by_worker = sparse.csr_array((u, (spells.worker[spells.origin], np.arange(n))))
    scores = sparse.hstack([by_worker @ z, by_worker @ x], "csr")
    loadings = np.vstack([reduced, -ratios[0] * np.eye(len(theta))]) @ free
    bread = free @ np.linalg.pinv(free.T @ (reduced.T @ reduced - ratios[0] * gram) @ free)
    covariance = bread @ loadings.T @ (scores.T @ scores).toarray() @ loadings @ bread.T
    b = 1 / theta[:k]
    slopes = (np.eye(k) - np.outer(b, size)) * b**2  # of b/mean(b) in τ, but for the sign
    a = centre + unit * np.append(theta[k:], 0.0) * b
    strength = (n - z.shape[1]) * ratios[1] / max(1 - ratios[1], 1e-12) / (spare + 1)
    return InstrumentedLines(
        a - b * (size @ a), b, slopes @ covariance[:k, :k] @ slopes.T, strength
    )
