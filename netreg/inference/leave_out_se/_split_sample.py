"""The split-sample variance of a leave-out estimate (KSS, section 5.2 and Lemma 5).

It is for the variance of the firm effects where every mover has two matches, in first differences,
and for an edge list. Each mover then has one *link*: the difference Δ between its matches, or an
edge's own outcome. Two disjoint paths of other movers predict it, and play the part of the split
samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError, TooLargeError
from netreg._streams import Stream
from netreg._types import Bools, Floats, Ints
from netreg.design.selection._selection import matches_of, mobility_of
from netreg.graph._paths import disjoint_paths, lack_second_path
from netreg.graph._pruning import Mobility
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._units import Outcome, Units
from netreg.inference.leave_out_se._form_matrix import FormMatrix, Probes
from netreg.linalg._algorithm import PROBE_ERROR
from netreg.linalg.matrices._grouping import as_codes, group_count, offsets
from netreg.linalg.matrices._outer import add_products_at
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# Random probes come in pairs of batches, until the variance is precise or there are this many.
MAX_BATCHES = 8
# Beyond this many pairs of overlapping paths, Lemma 5 would not fit in memory.
MAX_PAIRS = 6e7
# The four cases of section 5.2, for a pair of movers. One is free if its paths avoid the other.
INDEPENDENT, FIRST_IS_FREE, SECOND_IS_FREE, BOUNDED = range(4)


def _pattern(matrix: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix, dtype=bool)
    matrix.sort_indices()
    return matrix


def _graph(design: LeaveOutDesign) -> Mobility | None:
    data = design.data
    if data.edge is not None:
        first, second = (end[design.order] for end in data.edge.ends)
        return Mobility.of_edges(first, second, data.focal.size)
    return mobility_of(data, matches_of(data)) if len(data.sides) == 2 else None


def no_split_share(design: LeaveOutDesign) -> float:
    """The share of movers, or of edges, that lack two disjoint paths."""
    graph = _graph(design)
    return 1.0 if graph is None else float(lack_second_path(graph).mean())


@dataclass(frozen=True)
class Splits:
    """The paths that predict each mover's link.

    Units are in the design's `order`. The first are the movers' matches, and `owner` is the mover
    of each.

    `link`, and the two `predictions`, map the units' weighted outcomes to a value for each mover.
    `crossed` marks the movers on each path. `inverse_weight` is 1/w for each of those units.
    """

    owner: Ints
    inverse_weight: Floats
    link: sparse.csr_array
    predictions: tuple[sparse.csr_array, ...]
    crossed: tuple[sparse.csr_array, ...]
    has_split: Bools

    @classmethod
    def of_design(cls, design: LeaveOutDesign) -> "Splits":
        graph, n = _graph(design), design.data.nobs
        if graph is None or not design.has_links or not design.clusters.are_single:
            raise InputError(
                "errors='split_sample' is defined for edges, and for movers with two matches each, "
                "with no slopes and with controls='partial'. Use errors='model'."
            )
        weight = design.weights[design.order][: n - design.n_stayers]
        splits = cls.of(graph, weight, design.data.edge is not None, n)
        if (splits.crossed[0].sum(axis=0).astype(float) ** 2).sum() > MAX_PAIRS:
            raise TooLargeError(
                "The paths overlap in too many pairs for Lemma 5. Use errors='model'."
            )
        return splits

    @classmethod
    def of(cls, graph: Mobility, weight: Floats, is_edge_list: bool, n_units: int) -> "Splits":
        """`weight` is that of each match, or each edge."""
        g, unit = graph.n_movers, 1 / np.sqrt(weight)
        start, stop = graph.firm[::2], graph.firm[1::2]
        paths = disjoint_paths(graph, np.arange(g), start, stop)
        keys = graph.mover.astype(np.int64) * graph.n_firms + graph.firm

        def difference(row: Ints, mover: Ints, origin: Ints, target: Ints) -> sparse.csr_array:
            if is_edge_list:
                values, columns = np.where(origin == start[mover], 1.0, -1.0), mover
            else:
                wanted = np.tile(mover.astype(np.int64), 2) * graph.n_firms + np.concatenate(
                    [target, origin]
                )
                row, values, columns = (
                    np.tile(row, 2),
                    np.repeat([1.0, -1.0], len(row)),
                    np.searchsorted(keys, wanted),
                )
            return sparse.csr_array(
                (values * unit[columns], (as_codes(row), as_codes(columns))), shape=(g, n_units)
            )

        steps = [
            [part[paths.number == s] for part in (paths.link, paths.mover, paths.start, paths.stop)]
            for s in (0, 1)
        ]
        return cls(
            np.arange(g) if is_edge_list else graph.mover,
            1 / weight,
            difference(np.arange(g), np.arange(g), start, stop),
            tuple(difference(*step) for step in steps),
            tuple(
                _pattern(sparse.csr_array((np.ones(len(step[0])), tuple(step[:2])), shape=(g, g)))
                for step in steps
            ),
            paths.has_second(g),
        )

    @property
    def bounded_share(self) -> float:
        """The share of ordered pairs of movers in the set B of Remark 8."""
        pairs, n = self.pairs, len(self.has_split)
        return float(np.sum(pairs.case[:, pairs.g != pairs.h] == BOUNDED) / max(n * (n - 1), 1))

    @cached_property
    def members(self) -> sparse.csr_array:
        """Movers × units."""
        n = len(self.owner)
        return sparse.csr_array(
            (np.ones(n), (as_codes(self.owner), np.arange(n, dtype=np.int32))),
            shape=self.link.shape,
        )

    @cached_property
    def contrasts(self) -> list[sparse.coo_array]:
        """For each path and each unit of a mover with a split: the link less that prediction."""
        spread = sparse.csr_array(self.members.T * self.has_split)
        return [
            sparse.coo_array(spread @ (self.link - prediction)) for prediction in self.predictions
        ]

    @cached_property
    def pairs(self) -> "Pairs":
        return Pairs.of(self)

    def entries(
        self, matrix: FormMatrix, scale: Floats, probes: Probes
    ) -> Iterator[tuple[list[Floats], float, float]]:
        """The entries of C that Lemma 5 needs, Σᵢₗ Cᵢₗ² sᵢsₗ for s = `scale`, and its random error.

        The entries come in two pairs whose members will be multiplied. When they are random, the
        members of a pair use different probes, so that their product is unbiased. An estimate then
        comes after every second batch of probes.
        """
        (left, right), order = self.pairs.units, probes.order
        wanted = [(left, right), (right, left), *((c.row, c.col) for c in self.contrasts)]
        wanted = [(as_codes(order[rows]), as_codes(order[cols])) for rows, cols in wanted]
        found, terms = [np.zeros(len(rows)) for rows, _ in wanted], np.empty(0)
        scale = scale[np.argsort(order)]
        for done, probe in enumerate(probes.blocks(Stream.SPLIT_SAMPLES, MAX_BATCHES), 1):
            image = matrix.times(probe)
            for block in spans(probe.shape[1], WIDTH):
                pair = np.ascontiguousarray(image[:, block]), np.ascontiguousarray(probe[:, block])
                for k in range(4) if probes.are_exact else range(1 - done % 2, 4, 2):
                    add_products_at(*wanted[k], *pair, found[k])
            probe *= scale[:, None]
            terms = np.append(terms, np.einsum("ij,ij,i->j", image, matrix.times(probe), scale))
            del image, probe, pair
            if not probes.are_exact and done % 2 == 0:
                factor, error = MAX_BATCHES / done, terms.std() * np.sqrt(len(terms))
                yield [2 * factor * own for own in found], factor * terms.sum(), factor * error
        if probes.are_exact:
            yield found, float(terms.sum()), 0.0


@dataclass(frozen=True)
class Pairs:
    """The pairs of movers g ≤ h whose term in Lemma 5 is not the common one.

    `case` and `path` have a row for the order (g, h) and one for (h, g). `path` is the
    first mover's path that avoids the second, or 2 if there is none. `units` lists every pair of
    their units, for those `irregular` pairs whose product of variances is not the common one.
    """

    g: Ints
    h: Ints
    case: Ints
    path: Ints
    units: tuple[Ints, Ints]
    pair_of_units: Ints

    @classmethod
    def of(cls, splits: Splits) -> "Pairs":
        (first, second), n = splits.crossed, len(splits.has_split)
        own = sparse.eye_array(n, dtype=bool, format="csr")
        overlapping = _pattern((first + own) @ (first + own).T)
        together = (first + own)[splits.has_split].T @ (second + own)[splits.has_split]
        upper = sparse.triu(_pattern(overlapping + together + together.T), format="coo")
        g, h = as_codes(upper.row), as_codes(upper.col)
        del together, upper
        on = np.array([[crossed[a, b] for crossed in splits.crossed] for a, b in ((g, h), (h, g))])
        has_split = splits.has_split[np.array([g, h])]
        path = np.where(on[:, 0], np.where(has_split, 1, 2), 0).astype(np.int8)
        irregular = overlapping[g, h]
        clash = irregular.copy()
        for a, b in ((0, 1), (1, 0), (1, 1)):
            at = np.flatnonzero((path[0] == a) & (path[1] == b))
            clash[at] = (splits.crossed[a][g[at]] * splits.crossed[b][h[at]]).sum(axis=1) > 0
        free, usable = has_split & ~on.any(axis=1), path < 2
        conditions = [usable.all(axis=0) & ~clash, free & usable[::-1], free[::-1] & usable]
        case = np.select(
            np.broadcast_arrays(*conditions), [INDEPENDENT, FIRST_IS_FREE, SECOND_IS_FREE], BOUNDED
        ).astype(np.int8)

        chosen, sizes = np.flatnonzero(irregular), group_count(splits.owner, n)
        starts, counts = offsets(sizes), sizes[g[chosen]] * sizes[h[chosen]]
        pair = np.repeat(as_codes(chosen), counts)
        left, right = np.divmod(
            np.arange(len(pair)) - np.repeat(offsets(counts)[:-1], counts), sizes[h[pair]]
        )
        return cls(
            g,
            h,
            case,
            path,
            (as_codes(starts[g[pair]] + left), as_codes(starts[h[pair]] + right)),
            pair,
        )


class SplitNoise:
    """Variances of the units from the split samples, and the bias of their plug-in use.

    A mover with no split takes its squared leave-out residual, which is conservative. Stayers do
    not enter the variance of the firm effects.
    """

    def __init__(self, units: Units, splits: Splits, outcome: Outcome, probes: Probes) -> None:
        self.splits, self._probes, n = splits, probes, len(splits.owner)
        values, left_out = (
            outcome.values[probes.order],
            (units.leave_out @ outcome.resid)[probes.order],
        )
        self.delta = splits.link @ values
        errors = [self.delta - prediction @ values for prediction in splits.predictions]
        squares = left_out[:n] ** 2 * splits.inverse_weight
        rough = splits.members[:, :n] @ squares / splits.members.sum(axis=1)
        self.cross_fit = np.where(splits.has_split, errors[0] * errors[1], rough)
        self.one_path = np.array([self.delta * errors[0], self.delta * errors[1], self.delta**2])

        # The form sees a mover's units only through the link, so they share its variance evenly.
        self.share, self.variances, self.common = np.zeros((3, units.n))
        self.share[:n] = 1 / splits.link.power(2).sum(axis=1)[splits.owner]
        self.variances[:n] = self.share[:n] * self.cross_fit[splits.owner]
        self.common[:n] = self.share[:n] * self.one_path[0, splits.owner]

    def covariance(self, columns: Floats) -> Floats:
        columns = columns[self._probes.order]
        return columns.T @ (columns * self.variances[:, None])

    def _products(self, negative: Bools) -> Floats:
        """Estimates of σ²_g σ²_h in the four cases of section 5.2, averaged over the two orders.
        The last has no unbiased one, and gets the paper's bound."""
        pairs, total = self.splits.pairs, 0.0
        for order, (a, b) in enumerate(((pairs.g, pairs.h), (pairs.h, pairs.g))):
            case, own = pairs.case[order], self.one_path[pairs.path[order], a]
            own = np.where(case == FIRST_IS_FREE, self.cross_fit[a], own)
            other = np.select(
                [case == SECOND_IS_FREE, case == BOUNDED],
                [self.cross_fit[b], self.delta[b] ** 2 * negative],
                self.one_path[pairs.path[1 - order], b],
            )
            total = total + own * other / 2
        return np.where(pairs.g == pairs.h, 0.0, total)

    def quadratic(self, matrix: FormMatrix, linear: float) -> tuple[float, float]:
        """2 Σ C̃ᵢₗ σ²ᵢσ²ₗ, by which `linear`, 4 Σ (Cy)ᵢ² σ̃²ᵢ, exceeds the variance; and the
        simulation error of that."""
        for entries, total, error in self.splits.entries(matrix, self.common, self._probes):
            terms = self._pair_terms(entries)
            excess = 2 * (total + float(terms.sum()))
            # With few probes the terms are mostly noise, so that their norm bounds its size.
            error = 0.0 if self._probes.are_exact else 2 * np.hypot(error, np.linalg.norm(terms))
            if error < PROBE_ERROR * (linear - excess):
                break
            del entries, terms
        return excess, error

    def _pair_terms(self, entries: list[Floats]) -> Floats:
        """What each pair of movers that share a path adds to Σᵢₗ Cᵢₗ² sᵢsₗ."""
        splits, pairs, share = self.splits, self.splits.pairs, self.share
        products = entries[0] * entries[1]
        for units in pairs.units:
            products *= share[units]
        squares = np.bincount(pairs.pair_of_units, products, len(pairs.g))
        first, second = (
            sparse.csr_array(
                (c.data * values * share[c.col], (c.row, splits.owner[c.col])),
                shape=splits.link.shape[::-1],
            )
            for c, values in zip(splits.contrasts, entries[2:])
        )
        through = first.T @ (second * share[:, None])
        # Copies, because scipy cannot index by arrays that a pickle has restored.
        matrix = squares + 2 * sparse.csr_array(through + through.T)[pairs.g.copy(), pairs.h.copy()]
        terms = (
            matrix * self._products(matrix < 0)
            - squares * self.one_path[0, pairs.g] * self.one_path[0, pairs.h]
        )
        return np.where(pairs.g == pairs.h, 1, 2) * terms
