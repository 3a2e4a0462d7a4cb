"""The match panel: a row for each match of a mover, and a row for the stayers of each firm.

In a model of worker and firm effects, the rows of a match share their design. Their weighted mean,
with the sum of their weights, therefore gives the same effects. A stayer's errors move that
stayer's own effect and nothing else, so the stayers of a firm can be merged further, into one
worker. A few sums keep what that loses. A figure that tells stayers apart gets a row for each of
them instead.

All those sums add up over any split of the workers. The rows in memory are summed at once, and
those on Dask shard by shard, by the same code.

Notation: row i has the weight wᵢ and the net outcome yᵢ, which is centred. Stayer s has the total
weight W = Σwᵢ, the mean net outcome m, the mean fitted controls c, and the residuals eᵢ = yᵢ − m.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.inference.leave_out._controls import control_sums
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._columns import ROWS_AT_ONCE, Columns
from netreg.linalg.matrices._blocks import compact_matrix
from netreg.linalg.matrices._grouping import as_codes, compact, group_count, group_sum, take
from netreg.linalg.runtime._threads import parallel_map, spans


@dataclass(frozen=True)
class MoverMatches:
    """The matches of the movers, in the order of their workers and firms.

    `squares` is Σw². `means` has a row for the net outcome and, with controls, one for their fit.
    `controls` is what `control_sums` gives for the weights.
    """

    worker: Ints
    firm: Ints
    weight: Floats
    squares: Floats
    means: Floats
    controls: sparse.csr_array | None


@dataclass(frozen=True)
class PanelSums:
    """The sums that a match panel keeps of its rows. The last axis runs over the stayers' units.

    Attributes
    ----------
    count
        The number of stayers.
    totals
        ΣW, ΣWm and, with controls, ΣWc.
    rows
        Σ1, Σw, Σw², Σr and Σwr over the rows that have a residual, where r = we²/(1 − w/W) is the
        squared standardized residual. The variance model is fitted to these.
    df
        The degrees of freedom of the residuals.
    left_out
        Σv and Σv/W. Here v = Σ wᵢ²yᵢeᵢ/(1 − wᵢ/W) estimates the variance of the stayer's Σwᵢεᵢ by
        leaving out its rows one by one.
    left_out_noise
        Σ var(v)/Wᵖ for p = 0, 1 and 2, as the stayers' own residuals estimate it.
    jackknife
        Σh, Σh/W, Σt and Σtm, where h = Σ(wᵢuᵢ)² and t = Σwᵢuᵢ, for uᵢ = eᵢ/(1 − wᵢ/W).
    moments
        Σ f zz', as an array of 3 × p × p, for z = (1, m, c), or z = 1 if no stayers are merged.
        The variance model makes the variance of Σwᵢεᵢ linear in f = (W, Σwᵢ², W²).
    products
        Σ ff'/W and Σ ff'/W², as an array of 2 × 3 × 3.
    firm_rows, within
        By firm and over movers too: the number of rows, and the weighted cross products of y and
        the fitted controls within the matches.
    scores, with_fit, control_sums
        With controls, `ControlNoise.within`; Σ w x times the fitted controls; and Σ w x z by unit,
        with one block of rows for each entry of z.
    """

    count: Floats
    totals: Floats
    rows: Floats
    df: Floats
    left_out: Floats
    left_out_noise: Floats
    jackknife: Floats
    moments: Floats
    products: Floats
    firm_rows: Floats
    within: Floats
    scores: Any = 0.0
    with_fit: Any = 0.0
    control_sums: Any = 0.0

    def __add__(self, other: "PanelSums") -> "PanelSums":
        names = [field.name for field in fields(self)]
        return PanelSums(**{name: getattr(self, name) + getattr(other, name) for name in names})


def outer_sums(x: sparse.csr_array) -> sparse.csr_array:
    """X'X, without a transposed copy of all of X."""

    def of_rows(rows: slice) -> sparse.csr_array:
        part = x[rows]
        return part.T.tocsr() @ part

    parts = parallel_map(of_rows, spans(x.shape[0], max(ROWS_AT_ONCE, 16 * x.shape[1])))
    return sum(parts, sparse.csr_array((x.shape[1],) * 2))


class MatchedRows:
    """Rows that hold whole careers, with their means by match.

    Parameters
    ----------
    data
        Its main terms are two sets of intercepts.
    outcome, controls : (n,)
        The centred net outcome, and the centred fit of the controls, which may be None. `sums`
        uses them up, since each is as large as the data.
    fit
        The fit that gave those controls.
    kept : (matches,)
        The matches that lie in the sample, if not all do.
    """

    def __init__(
        self,
        data: CodedRows,
        outcome: Floats,
        controls: Floats | None,
        fit: LeastSquares | None,
        kept: Bools | None = None,
    ) -> None:
        absorber, workers = data.main_layout.absorber, data.sides[0]
        self._data, self._fit, self._absorber = data, fit, absorber
        self.match, n = absorber.cell, len(absorber.cells)
        self.worker = as_codes(absorber.cells.columns[:, 0])
        self.firm = absorber.cells.columns[:, 1] - np.int32(workers.size)
        self._kept = np.ones(n, bool) if kept is None else kept
        n_matches = group_count(self.worker[self._kept], workers.size)
        self.moves = self._kept & take(n_matches > 1, self.worker)
        self.stays = self._kept & ~self.moves
        self._rows = group_sum(self.match, None, n)
        self._weight = self._squares = self._rows
        if data.weights is not None:
            self._weight, self._squares = (
                group_sum(self.match, data.weights**p, n) for p in (1, 2)
            )
        self._columns = [outcome] if controls is None else [outcome, controls]
        self._means = np.array([absorber.cell_sums(c) / self._weight for c in self._columns])

    def _control_sums(self, group: Ints, size: int, values: Floats) -> sparse.csr_array:
        assert self._fit is not None
        return control_sums(self._data, self._fit, group, size, self._absorber.weighted(values))

    @cached_property
    def _controls_by_match(self) -> sparse.csr_array:
        assert self._fit is not None
        return control_sums(self._data, self._fit, self.match, len(self.moves), self._data.weights)

    def movers(self) -> MoverMatches:
        at, controls = np.flatnonzero(self.moves), None
        if len(self._means) == 2:
            controls = self._controls_by_match[at]
        own = self.worker[at], self.firm[at], self._weight[at], self._squares[at]
        return MoverMatches(*own, self._means[:, at], controls)

    def sums(self, firm: Ints, n_firms: int, merged: bool, by_worker: bool = False) -> PanelSums:
        """The sums of these rows. `firm` numbers each match's among the `n_firms` of the sample.

        The stayers' units are the firms if they are `merged`, and else the stayers in order. With
        `by_worker`, the controls' scores are summed over whole careers.
        """
        absorber, at = self._absorber, np.flatnonzero(self.stays)
        unit, size = (firm[at], n_firms) if merged else (np.arange(len(at)), len(at))
        unit, weight, rows = as_codes(unit), self._weight[at], self._rows[at]

        def by_unit(*values: Floats) -> Floats:
            return np.array([group_sum(unit, own, size) for own in values])

        def outer(vector: Sequence[Floats], times: Floats) -> Floats:
            out = np.empty((len(vector), len(vector), size))
            for a, b in combinations_with_replacement(range(len(vector)), 2):
                out[a, b] = out[b, a] = group_sum(unit, times * vector[a] * vector[b], size)
            return out

        def by_firm(by_match: Floats) -> Floats:
            return group_sum(firm[self._kept], by_match[self._kept], n_firms)

        gaps, self._columns = self._columns, []
        if has_controls := len(gaps) == 2:
            whole = self._control_sums(np.zeros(len(self.match), np.int32), 1, gaps[1])
        for k, means in enumerate(self._means):
            absorber.subtract(means, gaps[k])
        within = np.empty((len(gaps), len(gaps), n_firms))
        for a, b in reversed(list(combinations_with_replacement(range(len(gaps)), 2))):
            products = absorber.cell_sums(gaps[a] * gaps[b])
            within[a, b] = within[b, a] = by_firm(products)
        resid = gaps[0]  # and `products` has its squares
        del gaps
        if has_controls:
            cluster = self._data.sides[0].codes if by_worker else self.match
            scores = outer_sums(self._control_sums(cluster, len(self.moves), resid))
        squares, robust, left_out, h, t = self._stayer_variances(resid, products, at)
        del resid, products
        seen, df = rows > 1, rows - 1
        noise = 2 * robust**2 / (df + 2) + (left_out - robust) ** 2
        z = [np.ones(len(at)), *(self._means[:, at] if merged else ())]
        features = weight, self._squares[at], weight**2
        sums = PanelSums(
            count=group_sum(unit, None, size),
            totals=by_unit(weight, *(weight * self._means[:, at])),
            rows=by_unit(rows * seen, weight * seen, features[1] * seen, squares, robust),
            df=group_sum(unit, df, size),
            left_out=by_unit(left_out, left_out / weight),
            left_out_noise=by_unit(noise, noise / weight, noise / weight**2),
            jackknife=by_unit(h, h / weight, t, t * self._means[0, at]),
            moments=np.array([outer(z, f) for f in features]),
            products=np.array([outer(features, weight**-p) for p in (1.0, 2.0)]),
            firm_rows=by_firm(self._rows),
            within=within,
        )
        if not has_controls:
            return sums
        del squares, robust, left_out, h, t, noise, features
        members = [sparse.csr_array((a, (unit, as_codes(at))), (size, len(self.moves))) for a in z]
        return replace(
            sums,
            scores=scores,
            with_fit=whole.toarray()[0],
            control_sums=compact_matrix(sparse.vstack(members, "csr")) @ self._controls_by_match,
        )

    def _stayer_variances(self, resid: Floats, rss: Floats, at: Ints) -> list[Floats]:
        """For the stayers `at`: Σr and Σwr over their rows, and then v, h and t."""
        weights, total = self._data.weights, self._weight
        if weights is None:
            inflation = total[at] / np.maximum(total[at] - 1, 1)
            return [rss[at] * inflation] * 3 + [rss[at] * inflation**2, 0 * inflation]
        rest = 1 - weights / take(
            np.where(self.stays & (self._rows > 1), total, np.inf), self.match
        )
        error = np.divide(resid, rest, out=rest)
        factors = resid, weights * resid, weights, weights * error, 1.0
        found = [self._absorber.cell_sums(error * factor)[at] for factor in factors]
        found[2] = found[1] + found[2] * self._means[0, at]  # the outcome is its mean plus `resid`
        return found


@dataclass(frozen=True)
class Stayers:
    """The stayers behind the last units of a match panel.

    The fields are those of `PanelSums`, but m and c are deviations from their unit's means.
    """

    firm: Ints
    weight: Floats
    count: Floats
    rows: Floats
    df: Floats
    left_out: Floats
    left_out_noise: Floats
    jackknife: Floats
    moments: Floats
    products: Floats

    @property
    def features(self) -> Floats:
        """Σf, as 3 × units."""
        return self.moments[:, 0, 0]

    def spread(self, error_variance: float) -> Floats:
        """Three estimates of ΣWd², where d is a stayer's true effect less its unit's mean.

        The plug-in estimate is too large by Σ var(Σwε)(1/W − 1/ΣW). The homoskedastic one takes
        that variance to be W times the `error_variance`, and the leave-out one takes it to be v.
        """
        plugin = self.moments[0, 1, 1]
        left_out = self.left_out[1] - self.left_out[0] / self.weight
        return plugin[:, None] - np.c_[0 * plugin, error_variance * (self.count - 1), left_out]


@dataclass(frozen=True)
class MatchPanel:
    """The panel itself, as rows to which any regression can be fitted, and what they lack.

    Attributes
    ----------
    data
        The movers' matches, and then the stayers' units. The outcome is net of the controls.
    controls
        By row, the centred fit of the controls, or None.
    row_weight
        By row, Σw²/Σw, which is the weight of a typical row behind it.
    stayers
    firm_rows, within
        As in `PanelSums`.
    control_sums, with_stayers
        What `ControlNoise` needs by row, and by stayers' unit.
    """

    data: CodedRows
    controls: Floats | None
    row_weight: Floats
    stayers: Stayers
    firm_rows: Floats
    within: Floats
    control_sums: sparse.csr_array | None
    with_stayers: tuple[sparse.csr_array, ...]

    @classmethod
    def of(
        cls,
        like: CodedRows,
        movers: MoverMatches,
        sums: PanelSums,
        level: float,
        firms: pd.Index,
        each_stayer: tuple[Ints, Ints] | None = None,
    ) -> "MatchPanel":
        """Put the panel together.

        Parameters
        ----------
        like
            Rows whose main terms and source the panel takes.
        movers, sums
            With firms numbered as in `firms`, the ids of those in the sample.
        level
            The mean that was taken off the net outcome.
        each_stayer
            If the stayers were not merged, the worker and the firm of each.
        """
        first, second = like.main_terms
        used = np.flatnonzero(sums.count)
        totals, moments = sums.totals[:, used], sums.moments[..., used]
        means = totals[1:] / totals[0]
        firm: Ints
        if each_stayer is None:
            worker, moving = compact(movers.worker, int(movers.worker.max(initial=-1)) + 1)
            worker = np.append(worker, len(moving) + np.arange(len(used)))
            firm, workers = used, pd.RangeIndex(len(moving) + len(used))
            shift = np.append(np.zeros((1, len(used))), means, axis=0)
            moments = moments - moments[:, :1] * shift[:, None]
            moments -= moments[:, :, :1] * shift
        else:
            worker, present = compact(np.append(movers.worker, each_stayer[0]), first.size)
            firm, workers = each_stayer[1], first.levels[present]
        weights, values = np.append(movers.weight, totals[0]), np.hstack([movers.means, means])
        data = replace(
            like,
            endog=values[0] + level,
            covariates=Columns.none(len(weights)),
            exog_names=(),
            terms=(
                replace(first, codes=as_codes(worker), levels=workers),
                replace(second, codes=as_codes(np.append(movers.firm, firm)), levels=firms),
            ),
            weights=weights,
            time=None,
            sample=Sample(np.ones(len(weights), bool), {}),
            source=replace(like.source, traits=None),
        )
        names = "count", "rows", "df", "left_out", "left_out_noise", "jackknife", "products"
        own = {name: getattr(sums, name)[..., used] for name in names}
        own["jackknife"][3] -= own["jackknife"][2] * means[0]
        stayers = Stayers(as_codes(firm), totals[0], moments=moments, **own)
        by_unit, with_stayers = None, []
        if movers.controls is not None:
            starts = range(0, sums.control_sums.shape[0] or 1, len(sums.count) or 1)
            plain, *others = (sums.control_sums[used + start] for start in starts)
            by_unit = sparse.csr_array(sparse.vstack([movers.controls, plain], "csr"))
            with_stayers = [sparse.csr_array(o - plain * m[:, None]) for o, m in zip(others, means)]
        return cls(
            data=data,
            controls=values[1].copy() if len(values) == 2 else None,
            row_weight=np.append(movers.squares, stayers.features[1]) / weights,
            stayers=stayers,
            firm_rows=sums.firm_rows,
            within=sums.within,
            control_sums=by_unit,
            with_stayers=tuple(with_stayers),
        )

    @property
    def is_merged(self) -> bool:
        return self.stayers.moments.shape[1] > 1

    @property
    def n_merged(self) -> int:
        """How many more workers the sample has than the panel."""
        return int(self.stayers.count.sum()) - len(self.stayers.count)

    def spread(self) -> Floats:
        """By firm, the weighted cross products of the rows around their units, as p × p × firms,
        for the net outcome and the fitted controls."""
        spread = self.within.copy()
        if self.is_merged:
            spread[..., self.stayers.firm] += self.stayers.moments[0, 1:, 1:]
        return spread
