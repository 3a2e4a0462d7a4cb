"""Take the randomness out of the few directions that a bottleneck leaves weakly determined.

They hold most of the draws' variance. Let W span them, with W'SW = I. In a batch b of covariance
S, W'b is replaced by a fixed H with HH' = `WIDTH` × I. The batch's mean of bb' still has
expectation S, for any W, and is now exact along W.

These directions also leave so small a residual that a loose solve would stop without them. So
they are solved for apart.
"""

from dataclasses import dataclass

import numpy as np

from netreg._streams import Stream, generator
from netreg._types import Floats
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.iterative._iterative import LOOSE, IterativeCore
from netreg.linalg.matrices._block_matrix import BlockMatrix
from netreg.linalg.matrices._blocks import empty_block, zero_block
from netreg.linalg.matrices._grouping import as_floats
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import WIDTH, load, multiply_add, spread, store

# Eigenvalues of D⁻¹S between these are slow. Below the first they are rounding error.
_NULL, _SLOW = 1e-12, 0.02


@kernel
def _add_cross(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(left)):
        for k in range(WIDTH):
            store(out, k, multiply_add(spread(left[i, k]), load(right, i), load(out, k)))


@kernel
def _multiply(block: Floats, square: Floats, out: Floats) -> None:
    for i in range(len(block)):
        lanes = spread(0.0)
        for k in range(WIDTH):
            lanes = multiply_add(spread(block[i, k]), load(square, k), lanes)
        store(out, i, lanes)


@dataclass(frozen=True)
class SlowModes:
    """W and H, filled up with zeros to `WIDTH` modes. Its products use no BLAS, for tasks."""

    core: IterativeCore
    modes: Floats
    loadings: Floats
    tolerance: float

    @classmethod
    def of(cls, core: IterativeCore) -> "SlowModes | None":
        """By two steps of inverse iteration on one batch. None if no direction is slow."""
        root = np.sqrt(core.system.diagonal.clip(0))[:, None]
        start = basis = generator(Stream.SLOW_MODES_START).standard_normal((len(root), WIDTH))
        for _ in range(2):
            basis = np.linalg.qr(root * core.solve(core.consistent(root * basis), LOOSE))[0]
        vectors = basis * np.sqrt(core.scaling)[:, None]
        values, turn = np.linalg.eigh(vectors.T @ (core.matrix @ vectors))
        slow = np.flatnonzero((values > _NULL) & (values < _SLOW))
        if len(slow) == 0:
            return None
        modes, loadings = zero_block(start.shape), np.zeros((WIDTH, WIDTH))
        modes[:, slow] = vectors @ (turn[:, slow] / np.sqrt(values[slow]))
        # A polar factor turns with the eigenvectors, so their arbitrary signs change no draw.
        left, _, right = np.linalg.svd(turn[:, slow].T @ (basis.T @ start), full_matrices=False)
        loadings[slow] = np.sqrt(WIDTH) * left @ right
        # A mode of eigenvalue λ holds about √(λ/n) of a residual, and those beyond W must show too.
        may_hide = len(slow) == WIDTH and not core.is_preconditioned
        return cls(core, modes, loadings, 0.01 * np.sqrt(values[-1] / len(root)) if may_hide else 1)

    def _along(self, block: Floats) -> Floats:
        if block.shape[1] != WIDTH:
            return np.asarray(np.einsum("ik,ij->kj", self.modes, block))
        out = np.zeros((WIDTH, WIDTH))
        _add_cross(self.modes, as_floats(block), out)
        return out

    def _times(self, square: Floats) -> Floats:
        if square.shape[1] != WIDTH:
            return np.asarray(np.einsum("ik,kj->ij", self.modes, square))
        out = empty_block(self.modes.shape)
        _multiply(self.modes, square, out)
        return out

    def solve(self, rhs: Floats, tolerance: float, negligible: Floats | float = 0.0) -> Floats:
        """As the core's `solve`, but with no error along W."""
        matrix = self.core.matrix
        rest = rhs - matrix @ self._times(self._along(rhs))
        negligible = negligible + 1e-28 * column_products(rhs, rhs, self.core.scaling)
        x = self.core.solve(rest, min(tolerance, self.tolerance), negligible)
        x += self._times(self._along(rhs - matrix @ x))
        return x

    def fix(self, batch: Floats) -> None:
        """Add SW(H − W'b) to the batch b."""
        batch += self.core.matrix @ self._times(self.loadings - self._along(batch))

    def noise(self, middle: BlockMatrix, u: Floats) -> tuple[Floats, Floats]:
        """Blocks whose outer product, added to the estimate of ZRZ from ZRuu', makes it exact along
        W, for R = `middle` and u = Zb.

        With u = WH + r, that takes out WW'Rr(WH)', whose mean is zero.
        """
        noise = np.einsum(
            "ik,jk", self._along(middle @ (u - self._times(self.loadings))), self.loadings
        )
        return self._times((noise + noise.T) / (-2 * WIDTH)), self.modes
