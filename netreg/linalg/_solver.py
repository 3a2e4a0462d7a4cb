"""The one solver: eliminate the fringe once, then treat the core directly or iteratively.

S = X'WX is the Gram matrix. Gaussian elimination takes out its levels of low degree, the *fringe*,
and leaves their Schur complement, the *core*. Z is a generalized inverse of S. A matrix "on the
pattern" is a vector of its entries where S is not zero: the diagonal, then the upper triangle.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import TooLargeError
from netreg._memory import memory_limit
from netreg._progress import step
from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.linalg.direct._bands import BandedCore, Banding
from netreg.linalg.direct._dense import DenseCore
from netreg.linalg.direct._elimination import Elimination, System
from netreg.linalg.direct._ordering import Plan, plan_elimination, untouched
from netreg.linalg.direct._rounding import check_sandwich
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.iterative._iterative import LEFT_BY_FRINGE, TIGHT, IterativeCore
from netreg.linalg.iterative._slow_modes import SlowModes
from netreg.linalg.iterative._sweeps import sweep
from netreg.linalg.matrices._blocks import compact_matrix
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._gram import Gram, SparseRows
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans

# Eliminating up to this degree makes conjugate gradients cheaper; going on to the second makes
# the dense step cheaper.
SPARSE_DEGREE, DENSE_DEGREE = 12, 120
# Cores up to this size are inverted outright, even for a single solve.
SMALL_CORE = 800


class _ThinnedCore:
    """A dense inverse of what a second elimination leaves of the core."""

    def __init__(self, core: System, plan: Plan) -> None:
        self._fringe = Elimination(core, plan)
        self._dense = DenseCore(self._fringe.core)
        self.rank = self._fringe.rank + self._dense.rank

    def solve(self, rhs: Floats) -> Floats:
        return self._fringe.solve(rhs, self._dense.solve)

    def inverse(self) -> Floats:
        return self._fringe.inverse(self._dense.inverse())

    def sandwich(self, meat: Floats) -> tuple[Floats, Floats]:
        inverse, sandwich = self._fringe.sandwich(self._dense.sandwich, meat)
        return inverse, sandwich


class ExactInverse:
    """A generalized inverse Z, applied to vectors or read on the pattern of the Gram matrix."""

    def __init__(
        self, outer: Elimination, core: DenseCore | BandedCore | _ThinnedCore, diagonal: Floats
    ) -> None:
        self._outer, self._core, self._diagonal = outer, core, diagonal
        self.rank = outer.rank + core.rank

    def solve(self, rhs: Floats) -> Floats:
        return self._outer.solve(rhs, self.solve_core)

    def solve_core(self, rhs: Floats) -> Floats:
        return self._core.solve(rhs)

    @cached_property
    def selected(self) -> Floats:
        """Z on the pattern, which is all that the leverages xᵢ'Zxᵢ need."""
        return self._outer.inverse(self._core.inverse())

    def sandwich(self, meat: Floats) -> Floats:
        """ZGZ on the pattern, for G = `meat` on the pattern.

        With G = X'ΩX this is the covariance of the effects, so that tr(A ZGZ) is the bias of the
        plug-in estimate of the quadratic form A (Kline, Saggio and Sølvsten, 2020, section 1).
        """
        inverse, sandwich = self._outer.sandwich(self._core.sandwich, meat)
        check_sandwich(self._diagonal, meat, inverse, sandwich)
        return sandwich


class Solver:
    """Solves X'WX b = c for a sparse X that need not have full rank.

    Parameters
    ----------
    rows, weights
        X and the diagonal of W.
    signs
        Given where X'WX is a Laplacian up to signs: the vector of ±1 that X maps to zero.
    extra
        Entries of the inverse that will be wanted besides those where X'WX is non-zero.
    """

    def __init__(
        self,
        rows: SparseRows,
        weights: Floats,
        signs: Floats | None = None,
        extra: tuple[Ints, Ints] | None = None,
    ) -> None:
        self.rows, self.weights, self.signs = rows, weights, signs
        self._extra = extra
        self._exact: ExactInverse | None = None
        self._plans: dict[int, Plan | None] = {}

    @cached_property
    def gram(self) -> Gram:
        return Gram.of(self.rows, self._extra)

    @property
    def pattern(self) -> Pattern:
        return self.gram.pattern

    @cached_property
    def diagonal(self) -> Floats:
        return replace(self.rows, values=self.rows.values**2).transposed_dot(self.weights)

    def gram_root(self) -> sparse.csr_array:
        """X'√W, which turns white noise into right-hand sides of covariance X'WX."""
        return compact_matrix(self._weighted_rows().tocsr().T)

    def _weighted_rows(self) -> SparseRows:
        return replace(self.rows, values=self.rows.values * np.sqrt(self.weights)[:, None])

    def core_root(self) -> sparse.csr_array:
        """What the core sees of `gram_root`."""
        return compact_matrix(self.fringe.reduce(self._weighted_rows()).T)

    @cached_property
    def fringe(self) -> Elimination:
        values = self.gram.assemble(self.weights)
        plan = plan_elimination(self.pattern, SPARSE_DEGREE, min_yield=0.02, small=SMALL_CORE)
        assert plan is not None
        return Elimination(System(self.pattern, values, self.diagonal, self.signs), plan)

    @property
    def size(self) -> int:
        return self.rows.size

    @cached_property
    def iterative(self) -> IterativeCore:
        return IterativeCore(self.fringe.core, self._banding)

    @cached_property
    def slow_modes(self) -> SlowModes | None:
        return SlowModes.of(self.iterative)

    def _dense_plan(self, max_core: int) -> Plan | None:
        """A second elimination that leaves at most `max_core` levels, or None.

        Every plan that is found is the same: `max_core` only lets a hopeless search stop early.
        """
        core = self.fringe.core.pattern
        if self.is_small:
            return untouched(core) if core.size <= max_core else None
        return plan_elimination(
            core, DENSE_DEGREE, min_yield=0.001, small=SMALL_CORE, max_core=max_core
        )

    @cached_property
    def _banding(self) -> Banding:
        return Banding(self.fringe.core)

    def inverts_within(self, max_core: int, max_band_work: float) -> bool:
        """Whether the exact inverse needs only a dense matrix of at most `max_core` levels, or
        bands of at most this work. The answer depends on the graph alone."""
        if self.fringe.core.pattern.size <= max_core:
            return True
        if self._banding.bands is not None and self._banding.bands.work <= max_band_work:
            return True
        if max_core not in self._plans:
            self._plans[max_core] = self._dense_plan(max_core)
        return self._plans[max_core] is not None

    @step("Inverting")
    def exact(self) -> ExactInverse:
        """Z, by bands if the core is long and thin, and otherwise by a dense inverse.

        The two dense matrices of a sandwich may take half of the free memory.
        """
        if self._exact is None and self._banding.fits:
            self._exact = ExactInverse(self.fringe, self._banding.inverse, self.diagonal)
        if self._exact is None:
            limit = SMALL_CORE if self.is_small else int(np.sqrt(0.5 * memory_limit() / 16))
            known = (plan for most, plan in self._plans.items() if plan and most <= limit)
            plan = next(known, None) or self._dense_plan(limit)
            if plan is None:
                raise TooLargeError(
                    f"The exact algorithm would invert a dense core of over {limit:,} levels, "
                    f"which needs more than {16 * limit**2 / 1e9:,.1f} GB, half of the memory "
                    "that is free. Use algorithm='projection'."
                )
            core = self.fringe.core
            inverse = _ThinnedCore(core, plan) if plan.n_pivots else DenseCore(core)
            self._exact = ExactInverse(self.fringe, inverse, self.diagonal)
        return self._exact

    @property
    def is_small(self) -> bool:
        return self.fringe.core.pattern.size <= SMALL_CORE

    def solve(self, rhs: Floats, tolerance: float = TIGHT) -> Floats:
        """A solution b of Sb = c for each column c of `rhs`.

        Parameters
        ----------
        rhs : (levels, columns)
            Each column must lie in the range of X'.
        tolerance
            The relative residual at which conjugate gradients stop, on a core that is not small.

        Returns
        -------
        (levels, columns)
            Only what X identifies, such as Xb, is the same for every route.
        """
        if self.is_small:
            return self.exact().solve(rhs)
        out = np.empty(rhs.shape)
        for block in spans(rhs.shape[1], WIDTH):
            out[:, block] = self.solve_iteratively(rhs[:, block], tolerance)
        return out

    def solve_for_fit(self, rhs: Floats) -> Floats:
        """As `solve`, but a table with a quarter of its cells filled is first tried by sweeps."""
        is_two_way = self.signs is not None and self.signs[-1] < 0
        if is_two_way and self.size > SMALL_CORE and len(self.rows) >= self.size**2 / 16:
            table = self.rows.columns, self.weights, self.diagonal
            found = parallel_map(partial(sweep, *table), list(rhs.T))
            if all(column is not None for column in found):
                return np.array(found).T
        return self.solve(rhs)

    def solve_iteratively(self, rhs: Floats, tolerance: float, any_rhs: bool = False) -> Floats:
        """Z @ rhs, by conjugate gradients on the core. With `any_rhs`, the part of `rhs` outside
        the range of S is removed first."""
        rhs = np.ascontiguousarray(rhs)
        negligible = LEFT_BY_FRINGE * column_products(rhs, rhs, self._scaling)
        return self.fringe.solve(
            rhs, lambda core: self.solve_core(core, tolerance, negligible, any_rhs)
        )

    @cached_property
    def _scaling(self) -> Floats:
        return np.divide(1, self.diagonal, out=np.zeros(self.size), where=self.diagonal > 0)

    def solve_core(
        self, rhs: Floats, tolerance: float, negligible: Floats | float, any_rhs: bool
    ) -> Floats:
        """The same for `rhs` (core levels × columns) on the core alone. A residual r counts as
        converged once r'D⁻¹r is below `negligible`, where D is the core's diagonal."""
        core = self.iterative
        solve = ((self.slow_modes or core) if tolerance > TIGHT else core).solve
        if any_rhs and self.signs is None:  # the null space is itself known only to TIGHT
            tolerance = max(tolerance, 1e3 * TIGHT)
        return solve(core.consistent(rhs) if any_rhs else rhs, tolerance, negligible)

    def components(self) -> tuple[int, Ints]:
        if self.signs is not None and self._extra is None:  # which needs no pattern
            return connected_components(self.rows.columns[:, 0], self.rows.columns[:, 1], self.size)
        return connected_components(self.pattern.rows, self.pattern.cols, self.size)

    @cached_property
    def null_vector(self) -> Floats:
        """A random vector that X maps to zero, with entries of order one or less over √diagonal."""
        noise = generator(Stream.NULL_SPACE).standard_normal(self.size)
        noise /= np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1))
        image = self.rows.transposed_dot(self.weights * self.rows.dot(noise))
        return noise - self.solve(image[:, None])[:, 0]

    def rank(self) -> int | None:
        """The rank of X, or None where a large core with over two entries a row hides it."""
        if self.signs is not None:
            return self.size - self.components()[0]
        if self.is_small:
            return self.exact().rank
        if self.rows.columns.shape[1] > 2:
            return None
        # With two entries a row, each component has at most one null vector.
        core, iterative = self.fringe.core.pattern, self.iterative
        _, label = connected_components(core.rows, core.cols, core.size)
        singular = np.abs(iterative.probe_null_space(4)).max(axis=1) > 1e-5
        nullity = len(np.unique(label[singular])) + np.count_nonzero(iterative.scaling == 0)
        return self.fringe.rank + core.size - int(nullity)
