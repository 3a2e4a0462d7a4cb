"""Statistics for the assumptions behind a decomposition, which need the rows and no leverages."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._identities import is_named_like_time
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import matches_of
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import is_nested
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import as_codes, combine, group_count, group_mean, group_sum

# An outcome with fewer distinct values is a rating or a count, whose largest value is no ceiling.
_CONTINUOUS = 25
# A period has a ceiling if this many rows are at its maximum, and so many times as many as at the
# next value.
_AT_CEILING, _HEAPED = 5, 3
# A mass move has at least so many workers, who are at least this share of their origin's staff.
_MASS, _OF_STAFF = 5, 0.3
# Groups count as intervals of a variable at this `separation` or `purity`, if so many members lie
# outside the largest. Fewer may be at one end by chance.
_SEPARATED, _APART = 0.95, 5
# That test reads at most this many rows.
_EXAMINED_ROWS = 100_000
# It puts a variable with more distinct values in this many bins.
_BINS = 10
# A test of the errors within jobs, behind a warning, reads about this many rows.
TESTED_ROWS = 500_000


@dataclass(frozen=True)
class Evidence:
    """The `size` of a departure from an assumption, and a statistic that is standard normal if
    there is none."""

    size: float
    statistic: float

    @property
    def pvalue(self) -> float:
        """Against a departure upward."""
        return float(special.ndtr(-self.statistic))


def is_continuous(outcome: Floats) -> bool:
    return any(len(pd.unique(own)) >= _CONTINUOUS for own in (outcome[:10_000], outcome))


def _likely_periods(data: CodedRows) -> Ints:
    """Codes for the model's time, or else for a term or a column that is named like one."""
    if data.time is not None:
        return as_codes(pd.factorize(data.time)[0])
    for term in data.terms:
        if term not in data.main_terms and is_named_like_time(data, term.name, term.levels):
            return term.codes
    if data.source.table.has("year"):
        return as_codes(pd.factorize(data.column("year", "year"), use_na_sentinel=False)[0])
    return np.zeros(data.nobs, np.int32)


def top_coding(data: CodedRows) -> Evidence | None:
    """The share of rows at their period's ceiling, against the rows at the next value below it.

    None if the outcome has few values.
    """
    if not is_continuous(y := data.endog):
        return None
    period = _likely_periods(data)
    size, counts = int(period.max()) + 1, []
    for _ in range(2):
        top = np.full(size, -np.inf)
        np.maximum.at(top, period, y)
        at_top = y == top[period]
        counts.append(group_count(period[at_top], size))
        y, period = y[~at_top], period[~at_top]
    first, second = counts
    heaped = (first >= _AT_CEILING) & (first > _HEAPED * second) & (second > 0)
    statistic = (first - second)[second > 0].sum() / np.sqrt((first + second).sum())
    return Evidence(float(first[heaped].sum() / data.nobs), float(statistic))


@dataclass(frozen=True)
class JobPeriods:
    """One entry for each period of each job, in that order.

    `resid` is the outcome less the effects of the job and of the period, and `period` counts from
    zero.
    """

    worker: Ints
    firm: Ints
    job: Ints
    period: Ints
    resid: Floats

    @classmethod
    def of(cls, net: CodedRows) -> "JobPeriods":
        """From two-way rows that have a time, and are net of their controls."""
        jobs, clock = Jobs.of(net), net.periods()
        job, period = as_codes(jobs.of_match[jobs.matches.of_row]), as_codes(clock - clock.min())
        seen = as_codes(np.unique(period, return_inverse=True)[1])
        terms = tuple(
            Term(name, name, codes, pd.RangeIndex(codes.max() + 1))
            for name, codes in (("job", job), ("period", seen))
        )
        none = Columns.none(net.nobs)
        resid = fit_rows(replace(net, terms=terms, weights=None, covariates=none)).resid
        entry, heads = combine(job, period)
        own = net.sides[0].codes[heads], net.focal.codes[heads], job[heads], period[heads]
        return cls(*own, group_mean(entry, resid, None, len(heads)))

    def shared_shocks(self) -> Evidence | None:
        """The variance of a shock to each firm in each period. None if no two jobs overlap.

        With u and v the residuals of two jobs at one firm, as vectors over the periods, the
        statistic is Σu'v/√(2Σ(u'v)²) over all ordered pairs. Sums by firm give both terms.
        """
        cell, n_jobs = combine(self.firm, self.period)[0], int(self.job.max()) + 1

        def products(values: Floats) -> sparse.csr_array:
            by_job = sparse.csr_array((values, (self.job, cell)))
            return sparse.csr_array(by_job.T @ by_job)

        own, length = group_sum(self.job, self.resid**2, n_jobs), group_count(self.job, n_jobs)
        total = np.sum(np.bincount(cell, self.resid) ** 2) - own.sum()
        whole = np.sum(products(self.resid).data ** 2)
        # A shock of variance one adds tr(MM') to u'v, where M takes off a job's mean.
        centring = sparse.diags_array(1.0 * np.bincount(cell)) - products(
            1 / np.sqrt(length[self.job], dtype=float)
        )
        scale = np.sum(centring.data**2) - np.sum(length - 1)
        if scale < 0.1 or (squares := whole - own @ own) <= 1e-9 * whole:
            return None
        return Evidence(float(total / scale), float(total / np.sqrt(2 * squares)))

    def serial_correlation(self) -> Evidence | None:
        """About how much the covariance of a job's errors falls from one period apart to three.

        Over four consecutive periods, (y₁ − y₃)(y₂ − y₄) + (y₁ − y₄)(y₂ − y₃) has mean zero under
        any variances and a match effect. None if under 20 workers have such a run.
        """
        is_run = (self.job[3:] == self.job[:-3]) & (self.period[3:] - self.period[:-3] == 3)
        at = np.flatnonzero(is_run)
        a, b, c, d = (self.resid[at + k] for k in range(4))
        products = (a - c) * (b - d) + (a - d) * (b - c)
        sums = np.bincount(self.worker[at], products)
        if np.count_nonzero(sums) < 20:
            return None
        return Evidence(float(products.mean() / 3), float(sums.sum() / np.linalg.norm(sums)))

    def mass_moves(self) -> float | None:
        """The share of moves that many workers make together. None if there are no moves."""
        order = np.lexsort((self.period, self.worker))
        worker, firm, period = self.worker[order], self.firm[order], self.period[order]
        moves = (worker[1:] == worker[:-1]) & (firm[1:] != firm[:-1]) & (period[1:] > period[:-1])
        if not len(at := np.flatnonzero(moves)):
            return None
        origin = combine(firm, period)[0]
        flow = combine(origin[at], firm[at + 1])[0]
        together, staff = np.bincount(flow)[flow], np.bincount(origin)[origin[at]]
        return float(np.mean((together >= _MASS) & (together >= _OF_STAFF * staff)))


def interaction(net: CodedRows, firm_effects: Floats) -> Evidence | None:
    """The β of α + ψ + βαψ, from workers with three matches. None if under 20 have so many.

    What the additive model misses of the gap between two matches is β(α − ᾱ) times the gap in the
    firms' effects. The third match gives α with an error of its own, so that the statistic holds
    under any variances and under match effects.
    """
    matches = matches_of(net)
    worker, psi = matches.worker, firm_effects[matches.firm]
    level = group_mean(matches.of_row, net.endog, net.weights, len(worker)) - psi
    others = np.bincount(worker)[worker] - 1.0
    if len(np.unique(worker[used := others > 1])) < 20:
        return None
    level -= level[used].mean()

    def rest(values: Floats) -> Floats:
        """By match, the sum over the worker's other matches."""
        return np.bincount(worker, values)[worker] - values

    # Over the pairs (a, b) of those others, the sums of (ψₐ − ψᵦ)(lₐ − lᵦ) and of
    # (ψₐ − ψᵦ)²(lₐ + lᵦ)/2, for the levels l.
    gaps = others * rest(psi * level) - rest(psi) * rest(level)
    bends = others * rest(psi**2 * level) + rest(psi**2) * rest(level)
    bends = bends / 2 - rest(psi) * rest(psi * level)
    instrument = used * level / np.maximum(others, 1)
    scores = np.bincount(worker, instrument * gaps)
    beta, statistic = scores.sum() / (instrument @ bends), scores.sum() / np.linalg.norm(scores)
    return Evidence(float(beta), float(statistic))


def separation(values: Floats, group: Ints) -> float:
    """How far groups are intervals of these values: one if they are, and zero if unrelated.

    It is the share of the variance of the values' ranks that lies between the groups, over the most
    that groups of those sizes could have.
    """
    rank, size = pd.Series(values).rank(pct=True).to_numpy(), np.bincount(group)
    share, means = size / len(group), np.bincount(group, rank) / np.maximum(size, 1)
    most = (1 - np.sum(share**3)) / 12
    return float(share @ (means - rank.mean()) ** 2 / most) if most > 0 else 0.0


def purity(values: Floats, group: Ints) -> float:
    """How surely a value tells its group, from zero to one, even if the groups are not in order.

    It is the share of the Gini impurity that goes away within bins of about ten values. Equal
    values share a bin.
    """
    bins = as_codes(pd.Series(values).rank(method="min").to_numpy() // 10)
    cell, heads = combine(bins, group)
    same = np.sum(np.bincount(cell) ** 2 / np.bincount(bins)[bins[heads]]) / len(group)
    chance = np.sum((np.bincount(group) / len(group)) ** 2)
    return float((same - chance) / (1 - chance)) if chance < 1 else 0.0


def _examined(values: np.ndarray) -> np.ndarray:
    """The evenly spaced rows that `made_of` reads."""
    return values[:: -(-len(values) // _EXAMINED_ROWS)]


def made_of(data: CodedRows, fit: LeastSquares | None, rows: CodedRows, group: Ints) -> str | None:
    """What the groups of some `rows` of the `data` are intervals of, if of anything: the outcome,
    its means, or the effects of any `fit`."""
    size, made = int(group.max()) + 1, {rows.endog_name: (_examined(rows.endog), _examined(group))}
    for term in rows.sides:
        if term.size >= max(5 * size, 20) and is_nested(term, group):
            whole, own = data.term(term.name), np.empty(term.size, np.int32)
            own[term.codes], at = group, whole.levels.get_indexer(term.levels)
            means = group_mean(whole.codes, data.endog, data.weights, whole.size)
            made[f"the mean of {data.endog_name} by {term.name}"] = means[at], own
            if fit is not None:
                effects = Normalization(data).effects(fit)[data.layout.columns[term.name]]
                made[f"the fitted effects of {term.name}"] = effects[at], own
    scores = {
        what: max(separation(values, own), purity(values, own))
        for what, (values, own) in made.items()
        if len(own) - np.bincount(own).max() >= _APART
    }
    what = max(scores, key=scores.__getitem__, default=None)
    return what if what and scores[what] > _SEPARATED else None


def values_made_of(
    data: CodedRows, fit: LeastSquares | None, rows: CodedRows, values: Floats
) -> str | None:
    """`made_of`, for a value in each of the `rows`."""
    edges = np.unique(few := _examined(values))
    if len(edges) > _BINS:
        edges = np.quantile(few, np.arange(1, _BINS) / _BINS)
    return made_of(data, fit, rows, as_codes(np.searchsorted(edges, values)))
