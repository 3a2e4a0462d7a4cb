"""Choose the connected or the leave-out sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError, check_choice, count
from netreg._options import SampleRule
from netreg._progress import step
from netreg._types import Bools, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.graph._paths import without_pair_cuts
from netreg.graph._pruning import (
    Mobility,
    firm_components,
    largest_component,
    restrict_to_largest,
    without_bridges,
    without_cuts,
)
from netreg.linalg.matrices._grouping import combine, group_count, group_sum, take


@dataclass(frozen=True)
class Matches:
    """The distinct pairs of the two sides, sorted, and each row's."""

    of_row: Ints
    worker: Ints
    firm: Ints
    is_mover: Bools


def matches_of(data: CodedRows) -> Matches:
    workers, firms = data.sides
    if len(data.main_terms) == 2 and all(term.is_intercept for term in data.main_terms):
        absorber = data.main_layout.absorber  # whose cells are the matches
        of_row, (worker, firm) = absorber.cell, absorber.cells.columns.T
        worker, firm = worker.copy(), firm - np.int32(workers.size)
    else:
        of_row, heads = combine(workers.codes, firms.codes)
        worker, firm = workers.codes[heads], firms.codes[heads]
    return Matches(of_row, worker, firm, group_count(worker, workers.size) > 1)


def mobility_of(data: CodedRows, matches: Matches) -> Mobility:
    """The graph of the movers, who are renumbered in order."""
    moving = take(matches.is_mover, matches.worker)
    rows = group_sum(matches.of_row, None, len(moving))
    number = np.cumsum(matches.is_mover, dtype=np.int32) - np.int32(1)
    stayer_rows = group_sum(matches.firm[~moving], rows[~moving], data.focal.size)
    movers = number[matches.worker[moving]]
    return Mobility(movers, matches.firm[moving], rows[moving], int(number[-1]) + 1, stayer_rows)


def two_way(data: CodedRows) -> CodedRows:
    if len(data.sides) < 2:
        raise InputError("This needs two-way data, as in fe(worker) + fe(firm), not an edge list.")
    return data


def no_movers(worker: str, firm: str) -> InputError:
    return InputError(
        f"No {worker} is seen with more than one {firm}, so the two sets of effects cannot be told "
        f"apart. The first fe() term is the side that moves: check their order, use more periods, "
        f"or fit one of fe({worker}) and fe({firm}) alone."
    )


class EmptySample(InputError):
    """Pruning left no row."""


class OnlyMatchesCanLeave(EmptySample):
    """The leave-out sample is empty, but ``sample="leave_match_out"`` is not."""


_MUCH_MORE = 1.1
# Each rule, and what is left out under it.
_RULES = {
    "leave_out": (without_cuts, "one"),
    "leave_match_out": (without_bridges, "match"),
    "leave_two_out": (without_pair_cuts, "two"),
}


@dataclass(frozen=True)
class Pruned:
    """A leave-out `graph`, the firms that are `connected` to it, and the `reason` for the rest."""

    graph: Mobility
    connected: Bools
    reason: str


def prune(
    graph: Mobility, sample: str, first: str | None, node: str, every: bool = False
) -> Pruned:
    """The largest set that survives, which need not lie in the largest component; or `every` one.

    `first` names the side that moves, and is None for edges.
    """
    rule, left_out = _RULES[sample]
    if len((pruned := rule(graph)).mover) == 0:
        remedy = f"Use more periods or coarser {node} groups, which add links."
        if first is not None and len(rule(graph.swapped()).mover):
            remedy = (
                "The first fe() term is the side that is left out. With the two swapped, as "
                f"fe({node}) + fe({first}), the sample is not empty."
            )
        cause = EmptySample
        if sample == "leave_out" and len(without_bridges(graph).mover):
            cause = OnlyMatchesCanLeave
            remedy += " sample='leave_match_out' is not empty."
        links = count(int(graph.movers().sum()), "edge" if first is None else "mover")
        what = {"one": "one is", "match": "a match is", "two": "two are"}[left_out]
        raise cause(
            f"The {sample} sample is empty: of {links}, none lies in a set of {node} levels that "
            f"stays connected when {what} left out. {remedy}"
        )
    pruned, label = pruned if every else restrict_to_largest(pruned), firm_components(graph)[1]
    connected = np.isin(label, label[pruned.firm]) if every else label == label[pruned.firm[0]]
    return Pruned(pruned, connected, f"not leave-{left_out}-out connected")


def _in_own_set(matches: Matches, pruned: Mobility) -> Bools:
    """Every match at the firms of the sets, except where a worker would join two of them.

    Such a worker stays in the set where its matches lie on cycles, and else in that of most firms.
    """
    label, inside = firm_components(pruned)[1], pruned.firms()[matches.firm]
    rank = np.where(inside, np.bincount(label)[label][matches.firm], 0)
    home = np.full(len(matches.is_mover), -1)
    home[np.flatnonzero(matches.is_mover)[pruned.mover]] = label[pruned.firm]
    best = np.zeros(len(home), rank.dtype)
    np.maximum.at(best, matches.worker, rank)
    first = inside & (rank == best[matches.worker])
    first &= np.bincount(matches.worker, first, len(home))[matches.worker] == 1
    return np.where(home[matches.worker] < 0, first, home[matches.worker] == label[matches.firm])


def select(data: CodedRows, sample: str, every: bool = False) -> CodedRows:
    """Keep the rows on which the effects, or their leave-out variances, are identified.

    Think of a graph in which each mover is linked to the firms where that worker is seen. Firm
    effects can be compared only within a connected set. A leave-out estimate also needs the set to
    stay connected without the unit that is left out (Kline, Saggio and Sølvsten, 2020).

    Parameters
    ----------
    data
        The rows to choose from.
    sample
        ``"all"`` keeps every row, and ``"connected"`` keeps the largest connected set. The rules
        ``"leave_out"``, ``"leave_match_out"`` and ``"leave_two_out"`` keep the largest set that
        stays connected without any one worker, any one match, or any two workers. They keep the
        stayers of its firms, and drop workers who are left with a single row.
    every
        Whether a leave-out rule keeps all the sets that survive it, and not only the largest.

    Returns
    -------
    CodedRows
        With the levels renumbered. It is `data` itself if no row is dropped.

    Raises
    ------
    EmptySample
        If no set survives a leave-out rule.
    """
    steps = selection_steps(data, sample, every)
    return data.narrowed(steps) if steps else data


@step("Pruning the graph")
def selection_steps(data: CodedRows, sample: str, every: bool = False) -> dict[str, Bools]:
    """The steps of `select`: for each reason in turn, a mask of shape (n,) of the rows that stay.

    The graph is pruned on the movers' matches alone, since a stayer links no two firms. The
    verdict on each match then passes to its rows. A dropped row counts under its first reason.
    """
    check_choice("sample", sample, SampleRule)
    if sample == "all":
        return {}
    first, focal = data.sides[0], data.focal
    if focal.origin is not None:
        graph = Mobility.of_edges(focal.origin, focal.codes, focal.size)
    elif first is not focal:
        matches = matches_of(data)
        graph = mobility_of(data, matches)
        if graph.n_movers == 0:
            raise no_movers(first.group, focal.group)
    elif sample == "connected":  # one set of effects has no graph to be cut
        return {}
    else:
        return _repeated(data, {}, 3 if sample == "leave_two_out" else 2)

    if sample == "connected":
        return {"not connected": largest_component(graph)[focal.codes]}
    pruned = prune(graph, sample, first.group if focal.origin is None else None, focal.group, every)
    steps = {} if pruned.connected.all() else {"not connected": take(pruned.connected, focal.codes)}
    if focal.origin is not None:
        return steps | {pruned.reason: pruned.graph.movers()}
    workers = np.ones(first.size, bool)
    workers[matches.is_mover] = pruned.graph.movers()
    survives = take(workers, matches.worker) & take(pruned.graph.firms(), matches.firm)
    if sample == "leave_match_out":
        survives = pruned.graph.firms()[matches.firm]
        survives = _in_own_set(matches, pruned.graph) if every else survives
    steps[pruned.reason] = take(survives, matches.of_row)
    return _repeated(data, steps, 2)


def _repeated(data: CodedRows, steps: dict[str, Bools], minimum: int) -> dict[str, Bools]:
    """After `steps`, keep the levels of the first term that have at least `minimum` rows."""
    first, reason = data.sides[0], "seen once or twice" if minimum == 3 else "seen once"
    left = list(steps.values())[-1] if steps else slice(None)
    repeated = group_count(first.codes[left], first.size) >= minimum
    if not repeated.any():
        raise InputError(
            f"The sample is empty: every {first.group} is {reason}, so its rows cannot be left "
            "out. Use more periods or coarser groups."
        )
    return steps if repeated.all() else steps | {reason: take(repeated, first.codes)}


def larger_samples(data: CodedRows, chosen: Sample) -> Iterator[str]:
    """Notes on the other rules that keep a tenth more rows than the leave-one-out sample."""
    if len(data.sides) < 2 or data.nobs < _MUCH_MORE * chosen.nobs:
        return
    matches = matches_of(data)
    rows = np.bincount(matches.of_row)
    if (rows[matches.is_mover[matches.worker]] == 1).all() and np.bincount(
        matches.worker
    ).max() < 3:
        by_match = None  # every mover has two rows, and the two rules agree
    else:
        by_match = without_bridges(mobility_of(data, matches))
    if by_match is not None and len(by_match.mover):
        inside = restrict_to_largest(by_match).firms()[matches.firm]
        kept = np.bincount(matches.worker, rows * inside)
        if (nobs := int(kept[kept > 1].sum())) >= _MUCH_MORE * chosen.nobs:
            yield f"sample='leave_match_out' would keep {nobs:,} rows."
    if (apart := chosen.dropped.get("not connected", 0)) >= 0.5 * chosen.nobs:
        yield f"{apart:,} rows lie in other connected sets, which connected_sets='all' can use."
