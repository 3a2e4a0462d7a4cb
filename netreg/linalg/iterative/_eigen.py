"""The eigenvalues of largest magnitude of a symmetric operator."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from netreg._errors import ConvergenceError, warn
from netreg._progress import track
from netreg._streams import Stream, generator
from netreg._types import Floats

_DENSE_UP_TO = 200
# Eigenvalues are found to this relative error, however close their neighbours are.
CROWDED_TOLERANCE = 1e-4


def extreme_eigenpairs(
    apply: Callable[[Floats], Floats],
    size: int,
    k: int,
    crowded: bool = False,
    tolerance: float = 1e-8,
) -> tuple[Floats, Floats]:
    """The first k, by falling magnitude, from ARPACK's implicitly restarted Lanczos method.

    Parameters
    ----------
    apply
        Multiplies a block (size × columns) by the operator.
    crowded
        Whether to settle for `CROWDED_TOLERANCE`, with a warning, if the eigenvalues lie too close
        together for the vectors to converge, as on a ring.
    tolerance
        A bound on the relative error of each eigenvalue.

    Returns
    -------
    values : (k,)
    vectors : (size, k)
    """
    if size <= max(_DENSE_UP_TO, 2 * k + 1):
        values, vectors = np.linalg.eigh(apply(np.eye(size)))
    else:
        ticks = track(itertools.count(), "Eigenvalues")

        def matvec(x: Floats) -> Floats:
            next(ticks)
            return apply(x.reshape(size, 1))

        operator = sparse_linalg.LinearOperator((size, size), matvec, dtype=float)
        start = generator(Stream.LANCZOS_START).uniform(0.5, 1.5, size)
        basis = 30 if tolerance < 1e-3 or k > 1 else 10  # none converges before it is full
        try:
            values, vectors = sparse_linalg.eigsh(
                operator,
                k,
                v0=start,
                tol=tolerance,
                maxiter=(900 if crowded else 9000) // basis,
                ncv=max(basis, 2 * k + 1),
            )
        except sparse_linalg.ArpackNoConvergence:
            if not crowded or tolerance >= CROWDED_TOLERANCE:
                raise ConvergenceError("The eigenvalues did not converge.") from None
            warn(
                "The largest eigenvalues lie too close together to tell apart. They, and the "
                f"figures that use them, are accurate to a share of {CROWDED_TOLERANCE:g} only."
            )
            return extreme_eigenpairs(apply, size, k, tolerance=CROWDED_TOLERANCE)
    order = np.argsort(-np.abs(values), kind="stable")[:k]
    return values[order], vectors[:, order]
