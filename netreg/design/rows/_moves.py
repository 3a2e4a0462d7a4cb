"""Turn a panel into its mover network: each move between consecutive spells is an edge."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import no_movers
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import (
    combine,
    compact,
    group_count,
    group_mean,
    group_order,
    group_sum,
)


def career_order(panel: CodedRows) -> Ints:
    """The rows by worker, then time."""
    workers, firms = panel.sides
    if panel.time is None:
        warn(
            f"No time was given, so each {workers.group}'s rows are taken to be in order of time. "
            "Pass time= to say which move came first."
        )
        return group_order(workers.codes, workers.size)[0]
    period, periods = pd.factorize(panel.time, sort=True)
    order = group_order(workers.codes, workers.size, group_order(period, len(periods))[0])[0]
    worker, firm, period = workers.codes[order], firms.codes[order], period[order]
    clash = (worker[1:] == worker[:-1]) & (period[1:] == period[:-1]) & (firm[1:] != firm[:-1])
    if clash.any():
        at = int(np.argmax(clash))
        who, where = (
            workers.levels[[worker[at]]].tolist()[0],
            firms.levels[firm[at : at + 2]].tolist(),
        )
        cases = len(combine(worker[1:][clash], period[1:][clash])[1])
        raise InputError(
            f"A {workers.group} has more than one {firms.group} at one time in "
            f"{count(cases, 'case')}, such as {workers.group} {who!r}, at {where[0]!r} and "
            f"{where[1]!r}, in row {panel.index[[order[at]]].tolist()[0]!r}. The order of the "
            "moves is then unknown: pass main_job=True to keep the one with the larger outcome, "
            "or give a finer time."
        )
    return order


def spells_of(panel: CodedRows) -> tuple[Ints, Ints, Ints]:
    """Each row's spell, in order of worker and time; and each spell's worker and firm."""
    spell, first = find_spells(panel)
    return spell, panel.sides[0].codes[first], panel.sides[1].codes[first]


@dataclass(frozen=True)
class SpellLinks:
    """Each edge's `mover`, and its `origin` and `destination` among the spells that edges use.
    Those are in order of worker and time, and have `rows` of this mean `weight`."""

    mover: Ints
    origin: Ints
    destination: Ints
    rows: Floats
    weight: Floats

    @property
    def are_shared(self) -> bool:
        return len(self.rows) < 2 * len(self.mover)

    def differences(self) -> sparse.csr_array:
        """Edges × spells."""
        m = len(self.mover)
        at = np.tile(np.arange(m), 2), np.append(self.destination, self.origin)
        return sparse.csr_array((np.repeat([1.0, -1.0], m), at), shape=(m, len(self.rows)))

    def shared_noise(self) -> sparse.csr_array | None:
        """T, with unit rows, such that TT' correlates two moves that share a spell's error.

        None if no two moves do.
        """
        if not self.are_shared:
            return None
        loadings = self.differences() / np.sqrt(self.weight)
        return sparse.csr_array(loadings / np.sqrt(loadings.power(2).sum(axis=1))[:, None])


@dataclass(frozen=True)
class Moves:
    """A panel's spells, and its moves as the edge list `edges`.

    Each edge takes the place of the input row at which its destination spell starts. `arrival`
    is, for each input row, the spell that a move enters there, or −1.
    """

    panel: CodedRows
    spell: Ints
    spell_rows: Floats
    spell_weight: Floats
    edges: CodedRows
    arrival: Ints

    def destinations(self, edges: CodedRows) -> Ints:
        """The spell at which each of a subset of the edges ends. It starts at the one before."""
        return self.arrival[edges.sample.mask]

    def workers(self, edges: CodedRows) -> Ints:
        return self.panel.sides[0].codes[edges.sample.mask[self.panel.sample.mask]]

    def rows_used(self, edges: CodedRows) -> Bools:
        used, ends = np.zeros(len(self.spell_weight), bool), self.destinations(edges)
        used[ends] = used[ends - 1] = True
        return used[self.spell]

    def record(self, edges: CodedRows) -> Sample:
        """The input rows behind a subset of the edges."""
        used, sample = self.rows_used(edges), self.panel.sample
        why = [reason for reason in edges.sample.dropped if reason not in self.edges.sample.dropped]
        return narrow(sample, {"stayer": self.rows_used(self.edges), " or ".join(why): used})

    def links(self, edges: CodedRows) -> SpellLinks:
        ends = self.destinations(edges)
        spells, used = compact(np.concatenate([ends - 1, ends]), len(self.spell_weight))
        origin, destination = np.split(spells, 2)
        rows, weight = self.spell_rows[used], self.spell_weight[used]
        return SpellLinks(self.workers(edges), origin, destination, rows, weight)


def find_spells(panel: CodedRows) -> tuple[Ints, Ints]:
    """Each row's spell, and the first row of each. A spell is a run of a worker's rows at one firm,
    across any gaps. They are numbered by worker, then time."""
    order = career_order(panel)
    worker, firm = (term.codes[order] for term in panel.sides)
    starts = np.append(True, (worker[1:] != worker[:-1]) | (firm[1:] != firm[:-1]))
    spell = np.empty(panel.nobs, np.int32)
    spell[order] = np.cumsum(starts, dtype=np.int32) - 1
    return spell, order[starts]


def find_moves(panel: CodedRows, copies: Floats | None = None) -> Moves:
    """An edge's outcome is the change in the spell's mean, and its weight the harmonic mean of the
    two spells' mean weights. Each row may stand for several `copies`."""
    workers, firms = panel.sides
    spell, first = find_spells(panel)
    n_spells, spell_firm, starts = len(first), firms.codes[first], np.zeros(panel.nobs, bool)
    starts[first[1:][np.diff(workers.codes[first]) == 0]] = True
    if not starts.any():
        raise no_movers(workers.group, firms.group)
    ends = spell[starts]

    def change(values: Floats) -> Floats:
        means = group_mean(spell, values, panel.weights, n_spells)
        difference = means[ends] - means[ends - 1]
        # A covariate that is constant within workers must cancel, whatever its rounding error.
        return np.where(np.abs(difference) <= 1e-14 * np.abs(means[ends]), 0.0, difference)

    spell_weight, weights = np.ones(n_spells), None
    if panel.weights is not None:
        spell_weight = group_mean(spell, panel.weights, None, n_spells)
        weights = 2 / (1 / spell_weight[ends] + 1 / spell_weight[ends - 1])
    exog = np.empty((len(ends), len(panel.exog_names)), order="F")
    for j in range(exog.shape[1]):
        exog[:, j] = change(panel.covariates.column(j))
    term = Term(
        firms.name, firms.group, spell_firm[ends], firms.levels, origin=spell_firm[ends - 1]
    )
    edges = replace(
        panel,
        endog=change(panel.endog),
        covariates=Columns.of(exog),
        terms=(term.take(np.ones(len(ends), bool)),),
        weights=weights,
        time=None,
        sample=narrow(panel.sample, {"no move starts here": starts}),
    )
    arrival = np.full(len(panel.sample.mask), -1, np.int32)
    arrival[edges.sample.mask] = ends
    return Moves(panel, spell, group_sum(spell, copies, n_spells), spell_weight, edges, arrival)


def breaks_before(panel: CodedRows, spell: Ints) -> Floats:
    """For each spell, the periods that lie between its start and the end of the spell before it.

    The figure means nothing for a worker's first spell.
    """
    if panel.time is None:
        raise InputError("max_gap counts periods, so it needs time=, as in time='year'.")
    period, n = panel.periods(), int(spell.max()) + 1
    first, last = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(first, spell, period)
    np.maximum.at(last, spell, period)
    return first - np.roll(last, 1) - 1


def no_move_within(max_gap: int) -> InputError:
    return InputError(
        f"Every change of employer follows a break of more than max_gap={max_gap} periods, so no "
        "move is left. Raise max_gap, or check time=."
    )


def with_enough_movers(edges: CodedRows, mover: Ints, minimum: int) -> Bools:
    """The edges whose two ends each have at least `minimum` distinct movers, in one pass."""
    origin, destination = edges.focal.ends
    nodes = np.concatenate([origin, destination])
    movers = group_count(nodes[combine(np.tile(mover, 2), nodes)[1]], edges.focal.size)
    keep = (movers[origin] >= minimum) & (movers[destination] >= minimum)
    if not keep.any():
        raise InputError(
            f"No edge joins two nodes with min_movers={minimum} or more; the most that any node "
            f"has is {movers.max():,}. Lower min_movers."
        )
    return keep
