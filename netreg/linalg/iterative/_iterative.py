"""The core as a sparse matrix, solved by preconditioned conjugate gradients.

A singular S has many solutions. These are normalized to Q'Dx = 0, where Q spans the null space and
D is the diagonal of S. For a Laplacian, that gives the effects a degree-weighted mean of zero.
"""

from contextlib import suppress
from itertools import islice

import numpy as np
from scipy import sparse

from netreg._caching import cached_property, state_without
from netreg._errors import ConvergenceError, InputError
from netreg._progress import track
from netreg._streams import Stream, generator
from netreg._types import Floats
from netreg.linalg.direct._bands import BandedCore, Banding
from netreg.linalg.direct._elimination import DEPENDENT, System
from netreg.linalg.iterative._approximate_cholesky import ApproximateCholesky
from netreg.linalg.iterative._conjugate_gradients import column_products, iterate
from netreg.linalg.iterative._single_precision import SinglePrecision
from netreg.linalg.matrices._block_matrix import BlockMatrix
from netreg.linalg.matrices._blocks import empty_block, in_lanes, zero_block
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.matrices._pattern import Adjacency
from netreg.linalg.runtime._lanes import WIDTH

TIGHT = 1e-11
# Far below the error of any practical number of draws.
LOOSE = 1e-5
# What elimination leaves of a column that the fringe explains is rounding error, up to this share
# of the column's r'D⁻¹r.
LEFT_BY_FRINGE = 1e-26
MAX_ITERATIONS = 10_000
# Diagonal scaling is kept if this many steps shrink a random residual by this factor.
_TRIAL_STEPS, _TRIAL_GAIN = 25, 2e-3
# Bands serve if one pass is this accurate, so that two are as good as `TIGHT`.
_DIRECT_ERROR = 1e-7
# From this many entries on, a block is solved for in single precision as far as that goes.
_LARGE_CORE = 100_000
# A residual diverges if it grows by this factor, or does not improve for so many further steps.
_REBOUND, _PATIENCE = 1e3, 50
# One that came this near to zero before it diverged has met the rounding error of its own sums.
_NEAR = 1e-9


class _Diverging(Exception):
    """Rounding has left some of a right-hand side outside the range. The argument has the least
    r'D⁻¹r of each column that diverged, and zero for the others."""


class IterativeCore:
    """Applies Z = D^(−1/2) (D^(−1/2) S D^(−1/2))⁺ D^(−1/2), where D is the diagonal of S.

    The preconditioner is D (Jacobi's). Where a trial shows that to be slow on a Laplacian, a thin
    core is solved directly by bands, and any other takes an approximate Cholesky factor.
    """

    def __init__(self, system: System, banding: Banding) -> None:
        self.system = system
        diagonal = system.diagonal
        floor = DEPENDENT * system.scale if system.signs is None else 0.0
        self.scaling = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > floor)
        self.is_preconditioned = system.signs is not None and self._scaling_is_slow()
        self._direct = (
            self._if_accurate(banding) if self.is_preconditioned and banding.is_thin else None
        )
        self._precondition = None
        if self.is_preconditioned and self._direct is None and system.signs is not None:
            self._precondition = ApproximateCholesky(system, system.signs)

    def __getstate__(self) -> dict[str, object]:
        # A cluster holds several copies of a pickle, and most of this one would be the matrix.
        return state_without(self, "matrix", "adjacency", "_single")

    @cached_property
    def matrix(self) -> BlockMatrix:
        system = self.system.without_zeros()
        return BlockMatrix.of(system.pattern.adjacency(), system.values)

    @cached_property
    def adjacency(self) -> Adjacency:
        """Of the whole pattern."""
        pattern, lean = self.system.pattern, self.matrix.adjacency
        return lean if len(lean.source) == 2 * len(pattern.rows) else pattern.adjacency()

    @cached_property
    def _single(self) -> SinglePrecision:
        return SinglePrecision(self.system.without_zeros(), self.scaling)

    def _trial(self) -> Floats:
        noise = generator(Stream.TRIAL_SOLVE).standard_normal((len(self.scaling), 1))
        return self.consistent(noise * np.sqrt(self.system.diagonal)[:, None])

    def _by_bands(self, bands: BandedCore, rhs: Floats) -> Floats:
        return self._normalize(bands.solve(self.consistent(rhs)))

    def _if_accurate(self, banding: Banding) -> BandedCore | None:
        """Bands lose digits at a link of very little weight, which a second pass then shows."""
        with suppress(np.linalg.LinAlgError):
            bands, rhs = banding.inverse, self._trial()
            x = self._by_bands(bands, rhs)
            step = self._by_bands(bands, rhs - self.matrix @ x)
            if np.abs(step).max() <= _DIRECT_ERROR * np.abs(x).max():
                return bands
        return None

    def _scaling_is_slow(self) -> bool:
        rhs = self._trial()
        target = _TRIAL_GAIN**2 * column_products(rhs, rhs, self.scaling)
        steps = iterate(self.matrix, rhs, np.zeros(rhs.shape), self.scaling, None, target)
        return len(list(islice(steps, _TRIAL_STEPS))) == _TRIAL_STEPS

    def probe_null_space(self, width: int) -> Floats:
        """Random vectors of the null space, scaled by √D to entries of order one or less."""
        root = np.sqrt(self.scaling)[:, None]
        noise = generator(Stream.NULL_SPACE).standard_normal((len(root), width)) * root
        residual, x = self.matrix @ noise, zero_block(noise.shape)
        target = TIGHT**2 * (size := column_products(residual, residual, self.scaling))
        if self._suits_single(noise):
            self._refine(residual, x, size, target, normalized=False)
        left = noise - x - self._iterate(residual, 0.0, target)
        return np.divide(left, root, out=np.zeros(left.shape), where=root > 0)

    @cached_property
    def null_basis(self) -> sparse.csr_array:
        """Q, which spans the null space and has Q'DQ = I."""
        pattern, signs = self.system.pattern, self.system.signs
        if signs is not None:
            found, label = connected_components(pattern.rows, pattern.cols, pattern.size)
            volume = group_sum(label, self.system.diagonal, found)
            unit = np.divide(1, np.sqrt(volume), out=np.zeros(found), where=volume > 0)
            parts = (signs * unit[label], label, np.arange(pattern.size + 1))
            return sparse.csr_array(parts, shape=(pattern.size, found))
        width = WIDTH
        while True:
            basis, strength, _ = np.linalg.svd(self.probe_null_space(width), full_matrices=False)
            if np.count_nonzero(strength > 1e-4) < width:
                return sparse.csr_array(basis[:, strength > 1e-4] * np.sqrt(self.scaling)[:, None])
            width *= 4
            if width > 16 * WIDTH:
                raise InputError(
                    "The fixed effects overlap in too many ways for random projection. Remove a "
                    "term that is nested in another, or use algorithm='exact'."
                )

    def consistent(self, rhs: Floats) -> Floats:
        """Remove from `rhs` the part outside the range of S."""
        basis = self.null_basis
        outside = self.system.diagonal[:, None] * (basis @ (basis.T @ rhs))
        return np.subtract(rhs, outside, out=empty_block(rhs.shape))

    def solve(
        self, rhs: Floats, tolerance: float = TIGHT, negligible: Floats | float = 0.0
    ) -> Floats:
        """Z @ rhs. Residuals with r'D⁻¹r below `negligible` count as converged.

        Except for a Laplacian, `rhs` must lie in the range of S but for rounding: see `consistent`.
        """
        if 1 < (width := rhs.shape[1]) < WIDTH:
            floor = in_lanes(np.broadcast_to(negligible, (1, width)))[0]  # as quick as two columns
            return self.solve(in_lanes(rhs), tolerance, floor)[:, :width].copy()
        if self.system.signs is None:
            return self._solve_in_range(rhs, tolerance, negligible)
        if self._direct is not None:
            x = self._by_bands(self._direct, rhs)
            if tolerance < LOOSE:
                x += self._by_bands(self._direct, rhs - self.matrix @ x)
            return x
        # Rounding in this subtraction is relative to rhs, however little of rhs it leaves.
        negligible = negligible + 1e-28 * column_products(rhs, rhs, self.scaling)
        x = self._iterate(self.consistent(rhs), tolerance, negligible)
        return self._normalize(x) if self.is_preconditioned else x

    def _solve_in_range(self, rhs: Floats, tolerance: float, negligible: Floats | float) -> Floats:
        """A column that diverges near zero is solved again, and stopped at its best step. The null
        space is dear, and is found only if a column diverges sooner."""
        near = _NEAR**2 * column_products(rhs, rhs, self.scaling)
        for _ in range(1 + rhs.shape[1]):
            try:
                return self._iterate(rhs.copy(), tolerance, negligible, watched=True)
            except _Diverging as diverging:
                if ((least := diverging.args[0]) > near).any():
                    break
                negligible = np.maximum(negligible, 1.01 * least)
        with suppress(InputError):
            rhs = self.consistent(self.consistent(rhs))
            tolerance = max(tolerance, 10 * TIGHT)  # the null space is itself known only to TIGHT
        return self._iterate(rhs.copy(), tolerance, negligible)

    def _suits_single(self, block: Floats) -> bool:
        is_large = len(self.system.values) >= _LARGE_CORE
        return is_large and block.shape[1] == WIDTH and not self.is_preconditioned

    def _refine(
        self, residual: Floats, x: Floats, size: Floats, target: Floats, normalized: bool = True
    ) -> None:
        """Mixed-precision iterative refinement: improve `x` in single precision while that pays.
        Its `residual` is found in double, and so is the test of convergence."""
        while (size > target).any():
            step = self._single.solve(residual, size, target)
            step = self._normalize(step) if normalized else step
            left = self.matrix @ step
            np.subtract(residual, left, out=left)
            before, size = size, column_products(left, left, self.scaling)
            if not (size <= np.maximum(target, 1e-2 * before)).all():
                return
            x += step
            residual[:] = left
            if (size <= 4 * target).all():  # a plain step or two will finish
                return

    def _normalize(self, x: Floats) -> Floats:
        basis = self.null_basis
        x -= basis @ (basis.T @ (self.system.diagonal[:, None] * x))
        return x

    def _iterate(
        self, residual: Floats, tolerance: float, negligible: Floats | float, watched: bool = False
    ) -> Floats:
        """Conjugate gradients from zero, which overwrite `residual`. If `watched`, they raise
        `_Diverging` where the residual grows or stalls."""
        initial = column_products(residual, residual, self.scaling)
        target = np.maximum(tolerance**2 * initial, negligible)
        x = zero_block(residual.shape)
        if tolerance > 100 * TIGHT and self._suits_single(residual):
            self._refine(residual, x, initial, target)
        precondition = None if self._precondition is None else self._precondition.solver(x.shape)
        steps = iterate(self.matrix, residual, x, self.scaling, precondition, target)
        least, reached = initial, np.zeros(len(initial))
        for done, size in enumerate(track(steps, "Solving"), start=1):
            least, reached = (
                np.minimum(least, size),
                np.where((size < least) | (size <= target), done, reached),
            )
            lost = (size > _REBOUND**2 * least) | (done > _PATIENCE + 2 * reached)
            if watched and lost.any():
                raise _Diverging(least * lost)
            if done >= MAX_ITERATIONS or not np.isfinite(size).all():
                worst = np.sqrt(np.max(size / np.where(initial > 0, initial, 1)))
                raise ConvergenceError(
                    f"The solver stopped after {done:,} iterations at a relative residual of "
                    f"{worst:.1e}, short of {tolerance:.0e}. The effects are nearly collinear: "
                    "remove a term that nearly repeats another, or narrow the range of the weights."
                )
        return x
