"""The eigenvalues of largest magnitude of a symmetric operator."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from netreg._errors import ConvergenceError
from netreg._progress import track
from netreg._streams import Stream, generator
from netreg._types import Floats

_DENSE_UP_TO = 200


def extreme_eigenpairs(
    apply: Callable[[Floats], Floats],
    size: int,
    k: int,
    crowded: bool = False,
    tolerance: float = 1e-8,
) -> tuple[Floats, Floats]:
    """The first k, by falling magnitude. `apply` multiplies a block of columns.

    With `crowded`, only the value matters, and the tolerance gives way if its neighbours are too
    near for the vector to settle, as on a ring.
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
            if crowded and tolerance < 1e-4:
                return extreme_eigenpairs(apply, size, k, crowded, 100 * tolerance)
            raise ConvergenceError("The eigenvalues did not converge.") from None
    order = np.argsort(-np.abs(values), kind="stable")[:k]
    return values[order], vectors[:, order]
