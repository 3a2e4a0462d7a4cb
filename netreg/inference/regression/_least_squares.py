"""Weighted least squares on effects and covariates, by Frisch-Waugh-Lovell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from netreg._caching import cached_property
from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.design.formula._traits import ColumnTraits
from netreg.inference.regression._collinearity import independent_columns
from netreg.linalg._absorber import Absorber
from netreg.linalg._border import Border
from netreg.linalg._columns import Columns, require_dense
from netreg.linalg._net_columns import NetColumns
from netreg.linalg.direct._dense import qr_triangle
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.runtime._threads import parallel_map, spans

# A covariate is collinear when this share of its spread, or less, is its own...
COLLINEAR = 1e-7
# ...or when what is its own could be the rounding error of its level.
ROUNDING = 1e-14
# Dummies are centred after they are summed, which leaves up to this share of their size.
_LATE_CENTRING = 1e-12
# A column that is larger or smaller than this many powers of two is scaled, to keep its squares.
_SAFE_EXPONENT = 100
_CHUNK = 1 << 16


@dataclass(frozen=True)
class DenseCovariates:
    """Covariates net of the effects (rows × k), and their own effects (k × levels)."""

    within: Floats
    loadings: Floats

    def sums(self, group: Ints, size: int, vector: Floats, mix: Floats) -> Floats:
        """Groups × columns: the sum in each group of `vector` times the row of ``within @ mix``."""
        sums = parallel_map(lambda x: group_sum(group, x * vector, size), list(self.within.T))
        return np.column_stack(sums) @ mix

    def transposed_dot(self, vector: Floats) -> Floats:
        return self.within.T @ vector


@dataclass(frozen=True)
class NetCovariates:
    """The same, kept as the combinations `mix` of the columns of `net`, which begin with those of
    the `border`. The dense matrices are built only on demand."""

    border: Border
    net: NetColumns
    mix: Floats

    @cached_property
    def within(self) -> Floats:
        shape = self.net.columns.shape[0], self.mix.shape[1]
        require_dense(*shape)
        within = np.empty(shape, order="F")
        for out, mix in zip(within.T, track(self.mix.T, "Forming the covariates")):
            out[:] = self.net.dot(mix)[0]
        return within

    @cached_property
    def loadings(self) -> Floats:
        border, k = self.border, self.mix.shape[1]
        require_dense(border.absorber.cells.size, k)
        main = np.empty((border.absorber.cells.size, k))

        def keep(span: slice, block: Floats) -> None:
            main[:, span] = block[:, : span.stop - span.start]

        self.net.over_loadings(keep, self.mix, "Forming the covariates' effects")
        return np.ascontiguousarray(border.joined(main, -self.mix[: border.width]).T)

    def sums(self, group: Ints, size: int, vector: Floats, mix: Floats) -> Floats:
        return self.net.sums(group, size, vector, self.mix @ mix)

    def transposed_dot(self, vector: Floats) -> Floats:
        return self.net.transposed_dot(vector) @ self.mix


@dataclass(frozen=True)
class LeastSquares:
    """The fit on the covariates numbered in `kept`.

    Attributes
    ----------
    coefs, level
        The effects in the solver's basis, and a constant to add to one set of intercepts.
    covariates
        The centred covariates net of the effects.
    root
        ``within @ root`` is orthonormal, so that the bread of any sandwich is ``root @ root.T``.
    """

    kept: Ints
    params: Floats
    coefs: Floats
    level: float
    resid: Floats
    rss: float
    covariates: DenseCovariates | NetCovariates
    root: Floats
    centre: Floats

    @property
    def within(self) -> Floats:
        """The centred covariates net of the effects, as a dense matrix of rows × k."""
        return self.covariates.within

    @property
    def loadings(self) -> Floats:
        """Their own effects, as a dense matrix of k × levels."""
        return self.covariates.loadings

    def moved(self, change: Floats) -> "LeastSquares":
        """With this added to the coefficients, and the effects fitted again."""
        return replace(
            self,
            params=self.params + change,
            coefs=self.coefs - change @ self.loadings,
            level=self.level - float(self.centre @ change),
            resid=self.resid - self.within @ change,
            rss=self.rss + float(np.sum(np.linalg.solve(self.root, change) ** 2)),
        )


def cross_product(x: Floats, weights: Floats | None) -> Floats:
    """X' diag(weights) X, without a weighted copy of X."""
    if weights is None:
        return x.T @ x
    total = np.zeros((x.shape[1], x.shape[1]))
    for rows in spans(len(x), _CHUNK):
        total += x[rows].T @ (x[rows] * weights[rows, None])
    return total


def sum_of_squares(vector: Floats, weights: Floats | None) -> float:
    if weights is None:
        return float(np.einsum("i,i->", vector, vector))
    return float(np.einsum("i,i,i->", vector, vector, weights))


def mean(vector: Floats, weights: Floats | None) -> float:
    return float(np.average(vector, weights=weights))


def variance(vector: Floats, weights: Floats | None) -> float:
    total = len(vector) if weights is None else weights.sum()
    return sum_of_squares(vector - mean(vector, weights), weights) / total


def root_of_products(x: Floats, weights: Floats | None) -> Floats:
    """R with R'R = X'WX: from the cross product if that is well conditioned, or else by QR."""
    gram = cross_product(x, weights)
    size = np.sqrt(gram.diagonal())
    if size.min() > 0 and np.linalg.eigvalsh(gram / size / size[:, None])[0] > 1e-5:
        return linalg.cholesky(gram)
    triangle: Floats = np.zeros(gram.shape)
    for rows in spans(len(x), _CHUNK):
        block = x[rows] if weights is None else x[rows] * np.sqrt(weights[rows, None])
        triangle = qr_triangle(np.vstack([triangle, block]))
    return triangle


def _standardized(x: Columns, weights: Floats | None, centred: bool) -> tuple[Columns, Floats]:
    """The columns, centred if asked, and divided by the powers of two that are returned too."""
    total = x.shape[0] if weights is None else weights.sum()
    centre, unit, numbers, blocks = np.zeros(x.shape[1]), np.ones(x.shape[1]), [], []

    def scaled(vector: Floats) -> tuple[Floats, float]:
        exponent = int(np.frexp(max(vector.max(), -vector.min()))[1])
        if abs(exponent) <= _SAFE_EXPONENT:
            return vector, 1.0
        return np.ldexp(vector, -exponent), np.ldexp(1.0, exponent)

    for j, vector in zip(x.at, x.numbers):
        vector, unit[j] = scaled(vector)
        numbers.append(vector)
        centre[j] = mean(vector, weights)
    for block in x.coded:  # no two of which share a column
        if block.values is not None:
            values, unit[block.table.any(axis=0)] = scaled(block.values)
            block = replace(block, values=values)
        blocks.append(block)
        centre += block.totals(weights) @ block.table / total
    return Columns(x.shape, tuple(numbers), x.at, tuple(blocks), centre * centred), unit


def least_squares(
    effects: Absorber | Border,
    y: Floats,
    x: Floats | Columns,
    centred: bool,
    traits: ColumnTraits | None = None,
    allowed: Ints | None = None,
) -> LeastSquares:
    """Fit y = Dθ + Fγ + Xβ + ε, for the main effects D and the further effects F of a border.

    The main effects are taken off [F X y] together, which gives a small matrix R with the cross
    products of what is left. Regressions among the columns of R are those among the net columns
    (Frisch and Waugh, 1933; Lovell, 1963). So F is taken off X and y there, the collinear
    covariates are dropped there, and β and γ are found there. One more pass over the rows gives θ
    and the residuals.

    Parameters
    ----------
    effects
        D with the weights, and F if it is a `Border`.
    y, x
        Of shapes (n,) and (n, k).
    centred
        Whether the effects span a constant.
    traits
        What decides which of several collinear columns goes.
    allowed
        The only columns that can be kept. The default is all.
    """
    border = effects if isinstance(effects, Border) else Border(effects)
    x = x if isinstance(x, Columns) else Columns.of(x)
    weights, k, width = border.absorber.weights, x.shape[1], border.width
    allowed = np.arange(k) if allowed is None else allowed
    if len(allowed) == width == 0:
        level = mean(y, weights) if centred else 0.0
        resid, none = y - level, np.empty(0)
        coefs = border.absorb(resid)
        return LeastSquares(
            kept=np.empty(0, int),
            params=none,
            coefs=coefs,
            level=level,
            resid=resid,
            rss=sum_of_squares(resid, weights),
            covariates=DenseCovariates(np.empty((len(y), 0)), np.empty((0, len(coefs)))),
            root=np.empty((0, 0)),
            centre=none,
        )

    given = Columns.beside([x.select(allowed), Columns.of(y[:, None])])
    columns, units = _standardized(given, weights, centred)
    net, further = border.net_of_main(columns)
    # Each column of `mix` combines those of `net` into one of [X y], net of F too.
    basis = further.net.triangle @ further.root
    on_further = further.root @ (basis.T @ net.triangle[:, width:])
    mix = np.vstack([-on_further, np.eye(len(units))])
    left = net.triangle @ mix

    total = len(y) if weights is None else weights.sum()
    least = np.maximum(COLLINEAR * net.spread, _LATE_CENTRING * net.size)[width:]
    least = np.maximum(least, ROUNDING * np.abs(columns.centre) * np.sqrt(total))
    triangle, floor, unit = np.zeros((len(left), k)), np.zeros(k), np.ones(k)
    triangle[:, allowed], floor[allowed], unit[allowed] = left[:, :-1], least[:-1], units[:-1]
    kept, root = independent_columns(triangle, floor, traits, total, unit, allowed)

    own, params = np.flatnonzero(np.isin(allowed, kept)), np.zeros(len(kept))
    for _ in range(2):  # a step of refinement makes this as accurate as QR
        params += root @ (root.T @ (left[:, own].T @ (left[:, -1] - left[:, own] @ params)))
    combination = (mix[:, -1] - mix[:, own] @ params) * units[-1]
    resid, main = net.dot(combination)
    params *= units[-1] / unit[kept]
    centre, used = columns.centre * units, np.append(np.arange(width), width + own)
    return LeastSquares(
        kept=kept,
        params=params,
        coefs=border.joined(main, -combination[:width]),
        level=float(centre[-1] - centre[own] @ params),
        resid=resid,
        rss=sum_of_squares(resid, weights),
        covariates=NetCovariates(border, net.select(used), mix[np.ix_(used, own)] * unit[kept]),
        root=root / unit[kept, None],
        centre=centre[own],
    )
