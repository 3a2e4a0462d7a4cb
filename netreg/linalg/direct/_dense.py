"""The core as a dense matrix: its inverse, and selected entries of sandwiches."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg import blas, lapack

from netreg._caching import cached_property
from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.linalg.direct._dense_sandwich import dense_sandwich
from netreg.linalg.direct._elimination import DEPENDENT, System
from netreg.linalg.matrices._block_matrix import BlockMatrix
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._pattern import Adjacency
from netreg.linalg.runtime._threads import one_blas_thread, spans

# The most columns that are eliminated together. Pivoting among them finds the dependent ones.
_PANEL = 384
# Up to this size, a core is inverted on one thread.
_SMALL = 1_000


def _inverse_root(block: Floats, scale: Floats, tolerance: float) -> Floats:
    """R, with as many columns as `block` has rank, such that RR' is a generalized inverse."""
    unit = np.divide(1, np.sqrt(scale), out=np.zeros(len(scale)), where=scale > 0)
    block = block * unit * unit[:, None]
    if block.diagonal().max() <= tolerance:  # LAPACK accepts any positive first pivot
        return np.zeros((len(block), 0))
    factor, order, rank, _ = lapack.dpstrf(block, tol=tolerance, lower=True)
    root = np.zeros((len(block), rank))
    root[order[:rank] - 1] = np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0]).T
    return root * unit[:, None]


def _sweep(matrix: Floats, scale: Floats, tolerance: float, width: int) -> int:
    """Invert in place, from the lower triangle, and return the rank.

    Block Gauss-Jordan costs the n³ of a Cholesky inverse, all of it in rank-k updates, and it
    returns to Python after each panel, where a progress bar can move and Ctrl-C can land.
    """
    rank, panels = 0, spans(len(matrix), width)
    if len(panels) == 1:  # which has nothing to update
        root = _inverse_root(matrix, scale, tolerance)
        matrix[:] = root @ root.T
        return root.shape[1]
    for k in track(panels, "Inverting the core"):
        root = _inverse_root(matrix[k, k], scale[k], tolerance)
        rank += root.shape[1]
        if root.shape[1] == 0:
            matrix[k, :] = matrix[:, k] = 0
            continue
        panel = np.array(matrix[:, k], order="F")
        panel[: k.start] = matrix[k, : k.start].T
        panel[k] = 0
        # scipy's BLAS throughout: numpy has its own, and their idle threads would compete.
        half = blas.dgemm(1.0, panel, root)
        blas.dsyrk(-1.0, half, beta=1.0, c=matrix, lower=True, overwrite_c=True)
        panel = blas.dgemm(1.0, half, root, trans_b=True)
        matrix[k.stop :, k], matrix[k, : k.start] = panel[k.stop :], panel[: k.start].T
        matrix[k, k] = blas.dgemm(-1.0, root, root, trans_b=True)
    for k in panels:
        matrix[k.start :, k] *= -1
        matrix[k, k] = np.tril(matrix[k, k]) + np.tril(matrix[k, k], -1).T
        matrix[k, k.stop :] = matrix[k.stop :, k].T
    return rank


def _grounds(system: System) -> Ints:
    """The best-connected node of each component."""
    pattern = system.pattern
    _, component = connected_components(pattern.rows, pattern.cols, pattern.size)
    order = np.argsort(-system.diagonal, kind="stable")
    return order[np.unique(component[order], return_index=True)[1]]


class DenseCore:
    """A generalized inverse that is zero on one node a component, or on dependent columns."""

    def __init__(self, system: System) -> None:
        self.pattern = pattern = system.pattern
        n = pattern.size
        matrix = np.zeros((n, n), order="F")
        matrix[pattern.cols, pattern.rows] = system.values[n:]
        np.fill_diagonal(matrix, system.diagonal)
        scale, tolerance, width = system.scale, DEPENDENT, _PANEL
        if system.signs is not None:
            scale, tolerance = system.diagonal.copy(), 0.0
            scale[_grounds(system)] = 0
            # A Laplacian needs no pivoting, which is slow, so its panels can be narrow.
            width = min(_PANEL, 48 + n // 16)
        with self._threads():
            self.rank = _sweep(matrix, scale, tolerance, width)
        self._inverse = matrix

    def _threads(self) -> AbstractContextManager[None]:
        return one_blas_thread if self.pattern.size <= _SMALL else nullcontext()

    def solve(self, rhs: Floats) -> Floats:
        with self._threads():
            if len(rhs) and rhs.shape[1:] == (1,):  # reads half of the matrix
                return np.asarray(blas.dsymv(1.0, self._inverse, rhs[:, 0]))[:, None]
            return self._inverse.T @ rhs  # whose rows are contiguous

    @cached_property
    def _selected(self) -> Floats:
        entries = self._inverse[self.pattern.cols, self.pattern.rows]
        return np.concatenate([self._inverse.diagonal(), entries])

    def inverse(self) -> Floats:
        return self._selected

    @cached_property
    def _adjacency(self) -> Adjacency:
        return self.pattern.adjacency()

    def sandwich(self, meat: Floats) -> tuple[Floats, Floats]:
        """Z and ZGZ on the pattern."""
        sparse_meat = BlockMatrix.of(self._adjacency, meat)
        return self._selected, dense_sandwich(self._inverse.T, sparse_meat, self.pattern)


def qr_triangle(rows: Floats) -> Floats:
    """An upper triangular R whose R'R is the cross product of the rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
