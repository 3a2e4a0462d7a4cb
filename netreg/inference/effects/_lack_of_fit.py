"""What additive effects miss: of the means of matches, and of the changes between two firms.

Either way, a model with one mean for each cell is set against the additive one, in the cells that
have several observations. Their spread gives the leave-out correction.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._quantities import Quantity
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import spells_of
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import matches_of
from netreg.graph._pruning import Mobility, without_bridges
from netreg.inference.effects._restriction_tests import nested_matrix
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._forms import Groups, level_reading
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._form_matrix import FormMatrix
from netreg.inference.leave_out_se._intervals import Limit
from netreg.inference.leave_out_se._variance_model import UnitFacts, VarianceModel
from netreg.inference.regression._least_squares import LeastSquares, least_squares
from netreg.inference.regression._linear_fit import fit_rows, residual_df
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import as_codes, combine, group_mean, group_sum


@dataclass(frozen=True)
class Misfit:
    """`rows` have a plug-in and a leave-out figure, and the error of the second. The `statistic` is
    standard normal if the `restrictions` hold, on so many `cells`. `used` marks the rows that it
    rests on."""

    rows: dict[Quantity, list[float]]
    statistic: float
    restrictions: int
    cells: int
    used: Bools


def _one_way(name: str, codes: Ints) -> Term:
    found, codes = np.unique(codes, return_inverse=True)
    return Term(name, name, as_codes(codes), pd.RangeIndex(len(found)))


class _CellMeans:
    def __init__(self, additive: CodedRows, cell: Ints, algorithm: Algorithm) -> None:
        none = Columns.none(additive.nobs)
        self.cells = replace(
            additive, terms=(_one_way("cell", cell),), covariates=none, exog_names=()
        )
        design = LeaveOutDesign.of_rows(self.cells, fit_rows(self.cells), "observation")
        self.outcome = design.outcome
        if not (additive.absorbs_intercept or additive.exog_names):
            self.outcome = replace(self.outcome, values=additive.endog * np.sqrt(design.weights))
        # The variances go by firm. Cells are too small to have their own.
        firms = additive.focal
        levels = abs(firms.incidence()) / (1 if firms.origin is None else 2)
        sizes = levels @ np.log(firms.totals(None))
        facts = replace(UnitFacts.of(design), levels=levels, log_size=sizes)
        model = VarianceModel(design.units(algorithm), facts)
        self.sampling = Sampling(design, algorithm, model=model)
        self.gap = nested_matrix(self.sampling, additive, None)
        self.restrictions = round(float(self.gap.blocks.sum()))

    def _limit(self, matrix: FormMatrix) -> Limit:
        return self.sampling.limit(matrix, self.outcome)

    @cached_property
    def _gap_limit(self) -> Limit:
        return self._limit(self.gap)

    def figures(self, matrix: FormMatrix, scale: float) -> list[float]:
        error = (self._gap_limit if matrix is self.gap else self._limit(matrix)).error
        return [float(value / scale) for value in (*matrix.estimates(self.outcome), error)]

    def misfit(self, rows: dict[Quantity, list[float]], used: Bools) -> Misfit:
        """The test takes the variance that the gap has under the null, and allows for the skew of
        a χ² by the cube root of Wilson and Hilferty (1931)."""
        null = self._gap_limit.quadratic
        statistic, third = np.nan, np.sqrt(2 / max(self.restrictions, 1)) / 3
        if null > 0:
            ratio = 1 + 3 * third * self.gap.estimates(self.outcome)[1] / np.sqrt(null)
            statistic = float((np.cbrt(ratio) - 1) / third + third)
        return Misfit(rows, statistic, self.restrictions, self.cells.focal.size, used)


def _on_cycles(graph: Mobility) -> Bools:
    """By link."""
    kept = without_bridges(replace(graph, rows=np.arange(len(graph.mover), dtype=float)))
    return np.isin(np.arange(len(graph.mover)), kept.rows)


def of_matches(net: CodedRows, algorithm: Algorithm) -> Misfit | None:
    """For two-way rows net of controls. None if the repeated matches form no cycle."""
    matches, (workers, firms) = matches_of(net), net.sides
    usable = np.bincount(matches.of_row) > 1
    links = matches.worker[usable], matches.firm[usable], np.ones(usable.sum())
    usable[usable] = _on_cycles(Mobility(*links, workers.size, np.zeros(firms.size)))
    if not usable.any():
        return None
    rows = usable[matches.of_row]
    found = _CellMeans(net.narrowed({"": rows}), matches.of_row[rows], algorithm)
    # Match effects of variance τ add τ Σ Wₘ(1 − Pₘₘ) to the sum of squares.
    cell = found.cells.focal
    scale = float(cell.totals(found.cells.weights)[cell.codes] @ found.gap.blocks)
    return found.misfit({Quantity.var("match effect"): found.figures(found.gap, scale)}, rows)


def _separate_moves(net: CodedRows) -> tuple[Ints, Ints, Floats, Floats, Ints]:
    """Origins, destinations, changes and weights, of moves that share no spell.

    Last comes each row's move, or −1.

    Without a time, they are those of the workers with two matches, in no direction.
    """
    if net.time is None:
        matches = matches_of(net)
        spell, worker, firm = matches.of_row, matches.worker, matches.firm
    else:
        spell, worker, firm = spells_of(net)
    place, length = np.arange(len(worker)) - np.searchsorted(worker, worker), np.bincount(worker)
    usable = (place % 2 == 0) & (place + 1 < length[worker])
    first = np.flatnonzero(usable & ((length[worker] == 2) | (net.time is not None)))
    mean = group_mean(spell, net.endog, net.weights, len(worker))
    mass = group_sum(spell, net.weights, len(worker))
    weight = 1 / (1 / mass[first] + 1 / mass[first + 1])
    move = np.full(len(worker), -1)
    move[first] = move[first + 1] = np.arange(len(first))
    return firm[first], firm[first + 1], mean[first + 1] - mean[first], weight, move[spell]


def of_edges(net: CodedRows, algorithm: Algorithm) -> Misfit | None:
    """Kline (2024). None if the edges with several movers form no cycle."""
    origin, destination, change, weight, move = _separate_moves(net)
    if len(origin) == 0:
        return None
    edge, heads = combine(origin, destination)
    usable = np.bincount(edge) > 1
    graph = Mobility.of_edges(origin[heads][usable], destination[heads][usable], net.focal.size)
    usable[usable] = _on_cycles(graph)[::2]
    if not (rows := usable[edge]).any():
        return None
    nodes = Term("node", "node", destination, net.focal.levels, origin=origin).take(rows)
    n, k = int(rows.sum()), int(net.time is not None)  # a direction allows for common growth
    moves = replace(
        net,
        endog=change[rows],
        covariates=Columns.of(np.ones((n, k), order="F")),
        exog_names=("Intercept",) * k,
        terms=(nodes,),
        weights=weight[rows],
        time=None,
        sample=Sample(np.ones(n, bool), {}),
        source=replace(net.source, traits=None),
    )
    found = _CellMeans(moves, edge[rows], algorithm)
    if found.restrictions < 1:
        return None
    sampling, total = found.sampling, float(weight[rows].sum())
    cells, size = found.cells, len(sampling.design.theta)
    means = level_reading(cells.layout, "cell", cells.focal.codes, size)
    form = Groups.single(n, cells.weights).within(means, means)
    if k == 0:  # changes in no direction have a mean of zero
        form = replace(form, remote=())
    whole = sampling.matrix(form)
    missed, spread = found.figures(found.gap, total), found.figures(whole, 1.0)
    share = [np.nan] * 3
    if spread[1] > 0:
        slopes = [-1 / (total * spread[1]), missed[1] / spread[1] ** 2]
        blocks = slopes[0] * found.gap.blocks + slopes[1] * whole.blocks
        mix = sampling.matrix(form.combined(np.array(slopes[1:])), blocks)
        error = found.figures(replace(mix, gap=slopes[0], null=found.gap.null), 1.0)[2]
        share = [1 - missed[0] / spread[0], 1 - missed[1] / spread[1], error]
    labels = [Quantity.var("edge effect unexplained"), Quantity.var("edge effect")]
    labels.append(Quantity.phrase("share of edge effects explained"))
    return found.misfit(dict(zip(labels, (missed, spread, share))), np.append(rows, False)[move])


def match_model(data: CodedRows, fit: LeastSquares) -> tuple[float, int]:
    """The residual sum of squares with an effect for each match, and its degrees of freedom."""
    further = tuple(term for term in data.terms if term not in data.main_terms)
    matched = replace(data, terms=(_one_way("match", matches_of(data).of_row), *further))
    found = least_squares(
        matched.layout.absorber, data.endog, data.exog, True, data.traits, fit.kept
    )
    return found.rss, residual_df(matched, found)[0]


def residuals_by_bins(data: CodedRows, fit: LeastSquares, effects: Floats, bins: int) -> Floats:
    """Mean residuals, by bins of equal weight of the first side's effects and of the second's."""
    weights, codes = np.ones(data.nobs) if data.weights is None else data.weights, []
    for term in data.sides:
        own = effects[data.layout.columns[term.name]]
        rank = np.unique(np.round(own / (own.std() or 1.0), 8), return_inverse=True)[1][term.codes]
        mass = np.bincount(rank, weights)
        codes.append(((np.cumsum(mass) - mass / 2) / mass.sum() * bins).astype(int)[rank])
    cell = codes[0] * bins + codes[1]
    means = group_mean(cell, fit.resid, weights, bins**2)
    return np.where(np.bincount(cell, minlength=bins**2) > 0, means, np.nan).reshape(bins, bins)
