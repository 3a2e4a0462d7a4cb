"""How the stayers of a firm are merged into one unit, and the sums that keep what this loses.

Notation: row i has the weight wᵢ and the net outcome yᵢ, which is centred. Stayer s has the total
weight W = Σwᵢ, the mean net outcome m, the mean fitted controls c, and the residuals eᵢ = yᵢ − m.

No effect changes if all the weights of one stayer are multiplied by a *scale* ρ. The unit is the
mean of its stayers under the weights ρW. The scales are one, unless there are target weights.
"""

from dataclasses import dataclass, fields, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.matrices._grouping import group_sum

# A stayer with less of its unit's target weight counts for nothing. Its square would underflow.
_NO_SHARE = 1e-50


def scales_for(target: Floats, weight: Floats, unit: Ints, size: int) -> Floats:
    """The scales under which each stayer counts in its unit as its `target` weight says.

    Within a unit they are normalized so that Σρ²W = ΣρW. The unit's mean then has the variance
    σ²/ΣρW under homoskedastic errors, as the mean of any other unit has.
    """
    total = group_sum(unit, target, size)[unit]
    share = np.divide(target, total, out=weight.copy(), where=total > 0)
    share[(total > 0) & (share < _NO_SHARE)] = 0.0
    scale = share / weight
    return scale * group_sum(unit, share, size)[unit] / group_sum(unit, scale * share, size)[unit]


@dataclass(frozen=True)
class EachStayer:
    """The sums over the rows of each stayer.

    Attributes
    ----------
    rows, weight, squares
        Σ1, Σw and Σw².
    means
        A row for m and, with controls, one for c.
    standardized, robust
        Σr and Σwr, where r = we²/(1 − w/W) is the squared standardized residual.
    left_out
        v = Σ wᵢ²yᵢuᵢ, for uᵢ = eᵢ/(1 − wᵢ/W). It estimates the variance of the stayer's Σwᵢεᵢ by
        leaving out its rows one by one.
    h, t
        Σ(wᵢuᵢ)² and Σwᵢuᵢ, for the jackknife.
    """

    rows: Floats
    weight: Floats
    squares: Floats
    means: Floats
    standardized: Floats
    robust: Floats
    left_out: Floats
    h: Floats
    t: Floats


@dataclass(frozen=True)
class Stayers:
    """Sums over the stayers of each unit, which is the last axis. They add up over any split of the
    stayers. All but `rows` are taken with the scaled weights, so below W stands for ρW.

    Attributes
    ----------
    count, scales
        The number of stayers, and Σρ.
    totals
        ΣW, ΣWm and, with controls, ΣWc.
    rows
        Σ1, Σw, Σw², Σr and Σwr over the rows that have a residual. The variance model is fitted to
        these.
    df
        The degrees of freedom of the residuals.
    left_out
        Σv and Σv/W.
    left_out_noise, normal_noise
        Σ var(v)/Wᵖ for p = 0, 1 and 2: as the stayers' own residuals estimate it, and as it would
        be if the weighted errors were standard normal.
    jackknife
        Σh, Σh/W, Σt and Σtm.
    squares
        Σ W zz', for z = (1, m, c), or z = 1 if no stayers are merged.
    moments
        Σ f zz' for each of three features f. They are ρ² times the stayer's unscaled Σwᵢ, Σwᵢ² and
        (Σwᵢ)², in which the variance model makes the variance of its Σwᵢεᵢ linear.
    products
        Σ ff'/W and Σ ff'/W², as an array of 2 × 3 × 3.
    """

    count: Floats
    scales: Floats
    totals: Floats
    rows: Floats
    df: Floats
    left_out: Floats
    left_out_noise: Floats
    normal_noise: Floats
    jackknife: Floats
    squares: Floats
    moments: Floats
    products: Floats

    @classmethod
    def of(cls, each: EachStayer, unit: Ints | None, size: int, scale: Any = 1.0) -> "Stayers":
        """If `unit` is None, each stayer is its own."""

        spare = np.empty(len(each.rows))

        def total(values: Floats) -> Floats:
            return values if unit is None else group_sum(unit, values, size)

        def totals(*values: Floats) -> Floats:
            return np.array(list(map(total, values)))

        def outer(vector: list[Floats], times: Floats) -> Floats:
            out = np.empty((len(vector), len(vector), size))
            for a, b in combinations_with_replacement(range(len(vector)), 2):
                np.multiply(times, vector[a], out=spare)
                out[a, b] = out[b, a] = total(np.multiply(spare, vector[b], out=spare))
            return out

        def by_power(values: Floats) -> Floats:
            return totals(values, values * inverse, values * inverse**2)

        weight, seen, df = scale * each.weight, each.rows > 1, each.rows - 1
        inverse = np.divide(1, weight, out=np.zeros(len(df)), where=weight > 0)
        z = [np.ones(len(df)), *(() if unit is None else each.means)]
        features = [scale**2 * own for own in (each.weight, each.squares, each.weight**2)]
        v, h, t = scale**2 * each.left_out, scale**2 * each.h, scale * each.t
        noise = 2 * each.robust**2 / (df + 2) + (each.left_out - each.robust) ** 2
        seen_sums = (own * seen for own in (each.rows, each.weight, each.squares))
        return cls(
            count=total(z[0]),
            scales=total(scale * z[0]),
            totals=totals(weight, *(weight * each.means)),
            rows=totals(*seen_sums, each.standardized, each.robust),
            df=total(df),
            left_out=totals(v, v * inverse),
            left_out_noise=by_power(scale**4 * noise),
            normal_noise=by_power(2 * features[0] ** 2 / np.maximum(df, 1)),
            jackknife=totals(h, h * inverse, t, t * each.means[0]),
            squares=outer(z, weight),
            moments=np.array([outer(z, f) for f in features]),
            products=np.array([outer(features, inverse**p) for p in (1, 2)]),
        )

    def __add__(self, other: "Stayers") -> "Stayers":
        return Stayers(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def around_means(self) -> "Stayers":
        """For the units that have any stayers, with m and c as deviations from their means."""
        found, used = self, np.flatnonzero(self.count)
        if len(used) < len(self.count):
            found = Stayers(*(getattr(self, f.name).take(used, -1) for f in fields(self)))
        shift = np.append(np.zeros((1, len(used))), found.means, axis=0)[: len(self.squares)]

        def centred(sums: Floats) -> Floats:
            sums = sums - sums[..., :1, :, :] * shift[:, None]
            return sums - sums[..., :1, :] * shift

        jackknife = found.jackknife.copy()
        jackknife[3] -= jackknife[2] * found.means[0]
        squares, moments = centred(found.squares), centred(found.moments)
        return replace(found, jackknife=jackknife, squares=squares, moments=moments)

    @property
    def weight(self) -> Floats:
        return self.totals[0]

    @property
    def means(self) -> Floats:
        """Each unit's m and c."""
        return self.totals[1:] / self.weight

    @property
    def features(self) -> Floats:
        """Σf, as 3 × units."""
        return self.moments[:, 0, 0]

    def spread(self, error_variance: float) -> Floats:
        """Three estimates of ΣWd², where d is a stayer's true effect less its unit's mean.

        The plug-in estimate is too large by Σ var(Σwε)(1/W − 1/ΣW). The homoskedastic one takes
        that variance to be ρW times the `error_variance`, and the leave-out one takes it to be v.
        """
        plugin = self.squares[1, 1]
        left_out = self.left_out[1] - self.left_out[0] / self.weight
        return plugin[:, None] - np.c_[0 * plugin, error_variance * (self.scales - 1), left_out]
