"""Weighted least squares on effects and covariates, by Frisch-Waugh-Lovell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from netreg._types import Floats, Ints
from netreg.design.formula._traits import ColumnTraits
from netreg.inference.regression._collinearity import independent_columns
from netreg.linalg._absorber import Absorber
from netreg.linalg.direct._dense import qr_triangle
from netreg.linalg.runtime._threads import parallel_map, spans

# A covariate is collinear when this share of its spread, or less, is its own...
COLLINEAR = 1e-7
# ...or when what is its own could be the rounding error of its level.
ROUNDING = 1e-14
_CHUNK = 1 << 16


@dataclass(frozen=True)
class LeastSquares:
    """The fit on the covariates numbered in `kept`.

    Attributes
    ----------
    coefs, level
        The effects in the solver's basis, and a constant to add to one set of intercepts.
    within, loadings
        The centred covariates net of the effects (rows × k), and their own effects (k × levels).
    root
        ``within @ root`` is orthonormal, so that the bread of any sandwich is ``root @ root.T``.
    """

    kept: Ints
    params: Floats
    coefs: Floats
    level: float
    resid: Floats
    rss: float
    within: Floats
    loadings: Floats
    root: Floats
    centre: Floats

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


def least_squares(
    absorber: Absorber,
    y: Floats,
    x: Floats,
    centred: bool,
    traits: ColumnTraits | None = None,
    allowed: Ints | None = None,
) -> LeastSquares:
    """Fit y on the absorber's effects and on `x`. `centred` says that they span a constant.

    Only the columns that are `allowed` can be kept.
    """
    weights, k = absorber.weights, x.shape[1]
    total = len(y) if weights is None else weights.sum()
    within, centre, unit = np.empty(x.shape, order="F"), np.zeros(k), np.ones(k)

    def standardize(j: int) -> float:
        centre[j] = mean(x[:, j], weights) if centred else 0.0
        column = np.subtract(x[:, j], centre[j], out=within[:, j])
        unit[j] = np.ldexp(1.0, int(np.frexp(max(column.max(), -column.min()))[1]))
        column /= unit[j]  # a power of two, which loses nothing
        spread = np.sqrt(sum_of_squares(column, weights))
        return max(COLLINEAR * spread, ROUNDING * abs(centre[j]) / unit[j] * np.sqrt(total))

    floor = np.array(parallel_map(standardize, range(k)))
    level = mean(y, weights) if centred else 0.0
    resid = y - level
    effects = absorber.absorb([resid, *within.T])
    triangle = root_of_products(within, weights) if k else np.empty((0, 0))
    kept, root = independent_columns(triangle, floor, traits, total, unit, allowed)
    coefs, loadings = effects[0].copy(), effects[1 + kept]
    if len(kept) < k:
        within = np.asfortranarray(within[:, kept])
    params = np.zeros(len(kept))
    for _ in range(2 if len(kept) else 0):  # a step of refinement makes this as accurate as QR
        step = root @ (root.T @ (within.T @ absorber.weighted(resid)))
        resid -= within @ step if len(step) > 1 else within[:, 0] * step  # BLAS is slow on one
        params += step
    coefs -= params @ loadings

    unit = unit[kept]
    within *= unit
    loadings *= unit[:, None]
    params /= unit
    return LeastSquares(
        kept=kept,
        params=params,
        coefs=coefs,
        level=level - float(centre[kept] @ params),
        resid=resid,
        rss=sum_of_squares(resid, weights),
        within=within,
        loadings=loadings,
        root=root / unit[:, None],
        centre=centre[kept],
    )
