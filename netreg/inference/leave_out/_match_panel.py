"""The match panel: a row for each match of a mover, and a row for the stayers of each firm.

In a model of worker and firm effects, the rows of a match share their design. Their weighted mean,
with the sum of their weights, therefore gives the same effects. A stayer's errors move that
stayer's own effect and nothing else, so the stayers of a firm can be merged further, into one
worker, as `_stayers` describes. A figure that tells stayers apart gets a row for each of
them instead.

All those sums add up over any split of the workers. The rows in memory are summed at once, and
those on Dask shard by shard, by the same code.
"""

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
from netreg.inference.leave_out._stayers import EachStayer, Stayers, scales_for
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._columns import ROWS_AT_ONCE, Columns
from netreg.linalg.matrices._blocks import compact_matrix
from netreg.linalg.matrices._grouping import (
    as_codes,
    compact,
    group_count,
    group_mean,
    group_sum,
    take,
)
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
    """The sums that a match panel keeps of its rows.

    Attributes
    ----------
    stayers
    firm_rows, within
        By firm and over movers too: the number of rows, and the weighted cross products of y and
        the fitted controls within the matches.
    scores, with_fit, control_sums
        With controls, `ControlNoise.within`; Σ w x times the fitted controls; and Σ w x z by unit,
        with one block of rows for each entry of the z of `Stayers`.
    """

    stayers: Stayers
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


class PanelMatches:
    """The matches of some rows, of which those that are `kept` lie in the sample.

    `match` is by row. The rest is by match: its `worker` and `firm`, and whether it is that of a
    worker who `moves` or `stays` in the sample.
    """

    def __init__(self, data: CodedRows, kept: Bools | None = None) -> None:
        absorber, workers, self._n_firms = data.main_layout.absorber, data.sides[0], data.focal.size
        self.match, n = absorber.cell, len(absorber.cells)
        self.worker = as_codes(absorber.cells.columns[:, 0])
        self.firm = absorber.cells.columns[:, 1] - np.int32(workers.size)
        self.kept = np.ones(n, bool) if kept is None else kept
        n_matches = group_count(self.worker[self.kept], workers.size)
        self.moves = self.kept & take(n_matches > 1, self.worker)
        self.stays = self.kept & ~self.moves

    def units(self, merged: bool) -> Ints:
        """The unit of each row in the sample: a mover's match, a stayer, or a firm's stayers."""
        unit = np.cumsum(self.moves, dtype=np.int32) - np.int32(1)
        own: Ints = np.arange(np.count_nonzero(self.stays))
        if merged:
            own = compact(self.firm[self.stays], self._n_firms)[0]
        unit[self.stays] = np.count_nonzero(self.moves) + own
        return take(unit, self.match[take(self.kept, self.match)])


class MatchedRows(PanelMatches):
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
    target : (n,)
        Any target weights. Merged stayers count by them, and so do the rows in a match's mean of
        the controls, which only figures read.
    """

    def __init__(
        self,
        data: CodedRows,
        outcome: Floats,
        controls: Floats | None,
        fit: LeastSquares | None,
        kept: Bools | None = None,
        target: Floats | None = None,
    ) -> None:
        super().__init__(data, kept)
        absorber, n = data.main_layout.absorber, len(self.moves)
        self._data, self._fit, self._absorber = data, fit, absorber
        self._rows = group_sum(self.match, None, n)
        self._weight = self._squares = self._rows
        if data.weights is not None:
            self._weight, self._squares = (
                group_sum(self.match, data.weights**p, n) for p in (1, 2)
            )
        self._columns = [outcome] if controls is None else [outcome, controls]
        self._means = np.array([absorber.cell_sums(c) / self._weight for c in self._columns])
        self._target = None if target is None else group_sum(self.match, target, n)
        if target is not None and controls is not None:
            self._means[1] = group_mean(self.match, controls, target, n)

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
        unit, weight = as_codes(unit), self._weight[at]

        def by_firm(by_match: Floats) -> Floats:
            return group_sum(firm[self.kept], by_match[self.kept], n_firms)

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
        variances = self._stayer_variances(resid, products, at)
        del resid, products
        each = EachStayer(self._rows[at], weight, self._squares[at], self._means[:, at], *variances)
        scale = 1.0 if self._target is None else scales_for(self._target[at], weight, unit, size)
        stayers = Stayers.of(each, unit if merged else None, size, scale)
        sums = PanelSums(stayers, by_firm(self._rows), within)
        if not has_controls:
            return sums
        z = [np.ones(len(at)), *(each.means if merged else ())]
        del each, variances
        places, shape = (unit, as_codes(at)), (size, len(self.moves))
        members = [sparse.csr_array((scale * own, places), shape) for own in z]
        return replace(
            sums,
            scores=scores,
            with_fit=whole.toarray()[0],
            control_sums=compact_matrix(sparse.vstack(members, "csr")) @ self._controls_by_match,
        )

    def _stayer_variances(self, resid: Floats, rss: Floats, at: Ints) -> list[Floats]:
        """The last five fields of `EachStayer`, for the stayers `at`."""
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
class MatchPanel:
    """The panel itself, as rows to which any regression can be fitted, and what they lack.

    Attributes
    ----------
    data
        The movers' matches, and then the stayers' units. The outcome is net of the controls.
    level
        The mean of the net outcome in the sample.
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
    level: float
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
        count, stayers = sums.stayers.count, sums.stayers.around_means()
        used, means = np.flatnonzero(count), stayers.means
        firm: Ints
        if each_stayer is None:
            worker, moving = compact(movers.worker, int(movers.worker.max(initial=-1)) + 1)
            worker = np.append(worker, len(moving) + np.arange(len(used)))
            firm, workers = used, pd.RangeIndex(len(moving) + len(used))
        else:
            worker, present = compact(np.append(movers.worker, each_stayer[0]), first.size)
            firm, workers = each_stayer[1], first.levels[present]
        weights, values = np.append(movers.weight, stayers.weight), np.hstack([movers.means, means])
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
        by_unit, with_stayers = None, []
        if movers.controls is not None:
            starts = range(0, sums.control_sums.shape[0] or 1, len(count) or 1)
            plain, *others = (sums.control_sums[used + start] for start in starts)
            by_unit = sparse.csr_array(sparse.vstack([movers.controls, plain], "csr"))
            with_stayers = [sparse.csr_array(o - plain * m[:, None]) for o, m in zip(others, means)]
        return cls(
            data=data,
            level=level,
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
        return len(self.stayers.squares) > 1

    @property
    def stayer_firms(self) -> Ints:
        """The firm of each of the stayers' units."""
        return self.data.focal.codes[self.data.nobs - len(self.stayers.count) :]

    @property
    def n_merged(self) -> int:
        """How many more workers the sample has than the panel."""
        return int(self.stayers.count.sum()) - len(self.stayers.count)

    def spread(self) -> Floats:
        """By firm, the weighted squares of the rows around their units: for the outcome with its
        controls, and for the controls alone."""
        spread = self.within.copy()
        if self.is_merged:
            spread[..., self.stayer_firms] += self.stayers.squares[1:, 1:]
        return np.array([spread.sum(axis=(0, 1)), spread[1:, 1:].sum(axis=(0, 1))])
