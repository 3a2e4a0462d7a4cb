"""Correlated random effects (Bonhomme, Holzheu, Lamadon, Manresa, Mogstad and Setzler, 2023).

A firm's effect is its class's a plus a deviation ξ of variance s². A worker's is the mean m of its
cell, which is a pair of classes or a stayer's class, plus a deviation. What is left, u, holds the
two deviations and noise. Coworkers who come from or go to different classes share ξ and nothing
else.
"""

from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError
from netreg._types import Bools, Floats, Ints
from netreg.inference.grouped._careers import SpellTable
from netreg.linalg._solver import Solver
from netreg.linalg.iterative._iterative import TIGHT
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, group_mean, group_sum


def class_effects(classes: Ints, change: Floats, weight: Floats, k: int) -> Floats:
    """Least squares of the changes on the differences of classes, which are the rows of
    `classes`."""
    flows = group_sum(classes[0] * k + classes[1], weight, k * k).reshape(k, k)
    laplacian = np.diag((flows + flows.T).sum(axis=1)) - flows - flows.T
    sums = group_sum(classes[1], weight * change, k) - group_sum(classes[0], weight * change, k)
    return np.linalg.lstsq(laplacian, sums, rcond=1e-11)[0]


@dataclass(frozen=True)
class RandomEffects:
    """`within` is s², and `move_noise` the variance that noise gives a change."""

    worker_variance: float
    firm_variance: float
    covariance: float
    class_effects: Floats
    within: float
    move_noise: float


@dataclass(frozen=True)
class _Coworkers:
    """Pairs of movers who share the firm at one end, and differ in class at the other.

    `others` is by mover: the mean estimate of the firm's ξ from such coworkers, if the mover is
    `paired` with any. `signal` is each firm's mean estimate of its ξ, where it has `flows`.
    """

    paired: Bools
    others: Floats
    signal: Floats
    flows: Floats

    @classmethod
    def of(
        cls, firm: Ints, far: Ints, signal: Floats, weight: Floats, n: int, k: int
    ) -> "_Coworkers":
        """A mover's `signal` is its u at this firm, less that at the `far` end."""
        cell = firm.astype(np.int64) * k + far
        mass, sums = (group_sum(cell, v, n * k).reshape(n, k) for v in (weight, weight * signal))
        flows, totals = mass.sum(axis=1), sums.sum(axis=1)
        others = flows[firm] - mass.ravel()[cell]
        rest = (totals[firm] - sums.ravel()[cell]) / np.maximum(others, 1e-300)
        paired = others > 1e-9 * flows[firm]
        return cls(paired, np.where(paired, rest, 0), totals / np.maximum(flows, 1e-300), flows)

    def covariance(self, values: Floats, weight: Floats) -> float:
        """That of centred values by mover with the firm's ξ, for movers of these weights."""
        return float((weight * values) @ self.others / (weight @ self.paired))


def _stayer_noise(spells: SpellTable, move_noise: float, weight: Floats) -> float:
    """The mean variance of a stayer's mean: a match effect, if movers show one, and rows' noise."""
    stays, moving = spells.stays, np.unique(spells.ends)
    shortness = np.average((1 / spells.weight[spells.ends]).sum(axis=0), weights=weight)
    emphasis, df = spells.emphasis[stays], spells.nobs - 1
    own = emphasis.sum() / (emphasis @ spells.weight[stays])
    if df[stays].sum() == 0:
        return move_noise / shortness * own
    by_row = spells.spread[stays].sum() / df[stays].sum()
    of_movers = spells.spread[moving].sum() / df[moving].sum() if df[moving].any() else by_row
    return (move_noise - of_movers * shortness) / 2 + by_row * own


def random_effects(spells: SpellTable, firm_class: Ints) -> RandomEffects:
    """The moments count each spell by its weight, or by any target weight.

    Target weights may favour some of the firms in a class, whose mean ξ then shifts its effect. If
    they leave out all the paired movers, ξ is taken to vary as it does for everyone.
    """
    k, n, ends, stays = int(firm_class.max()) + 1, len(firm_class), spells.ends, spells.stays
    firm, mass, own = spells.firm[ends], spells.end_mass, spells.weight[stays]
    classes, home, weight = firm_class[firm], firm_class[spells.firm[stays]], mass.sum(axis=0)
    a = class_effects(classes, np.diff(spells.outcome[ends], axis=0)[0], weight, k)
    a -= np.average(a[np.append(classes, home)], weights=np.append(mass, own))
    cell = classes[0] * k + classes[1]

    def around_cells(a: Floats, of_move: Floats, of_stay: Floats) -> tuple[Floats, ...]:
        """The workers' means m under these weights, for moves and stayers; and then u for each."""
        net = spells.outcome - a[firm_class][spells.firm]
        by_end = np.array([group_mean(cell, end, of_move, k * k)[cell] for end in net[ends]])
        of_stays = group_mean(home, net[stays], of_stay, k)[home]
        return by_end.mean(axis=0), of_stays, net[ends] - by_end, net[stays] - of_stays

    u = around_cells(a, weight, own)[2]
    signal = u - u[::-1]
    sides = [_Coworkers.of(firm[t], classes[1 - t], signal[t], weight, n, k) for t in (0, 1)]
    if not all(side.paired.any() for side in sides):
        raise InputError(
            "No firm has movers bound for two different classes, and none from two, so the "
            "variance within classes cannot be estimated. Use more classes, or more periods."
        )
    by_end = weight * spells.emphasis[ends]
    if not all(counted @ side.paired for counted, side in zip(by_end, sides)):
        by_end = np.array([weight, weight])
    shift = group_mean(classes.ravel(), signal.ravel(), by_end.ravel(), k)
    within = float(
        np.mean(list(map(_Coworkers.covariance, sides, signal - shift[classes], by_end)))
    )
    everyone = np.mean([side.covariance(one, weight) for side, one in zip(sides, signal)])
    move_noise = float(np.average(signal[0] ** 2, weights=weight) - 2 * everyone)

    mass, own, at = mass * spells.emphasis[ends], own * spells.emphasis[stays], spells.firm[stays]
    of_moves, of_stays, u, v = around_cells(a + shift, mass.sum(axis=0), own)
    of_movers = np.array(list(map(_Coworkers.covariance, sides, u[::-1], by_end)))
    used = own * ((sides[0].flows > 0) & (sides[1].flows > 0))[at]
    shared = used @ (v * (sides[0].signal + sides[1].signal)[at]) / 2
    of_stayers = shared / used.sum() - within if used.any() else of_movers.mean()
    means = [np.concatenate([of_moves, of_moves, of_stays]), (a + shift)[np.append(classes, home)]]
    between, total = np.cov(means, aweights=np.append(mass, own), ddof=0), mass.sum() + own.sum()
    workers = mass.sum(axis=0) @ (u[0] * u[1] - of_movers.sum())
    if own.any():
        noise = _stayer_noise(spells, move_noise, weight)
        workers += own @ (v**2 - within - 2 * of_stayers - noise)
    crossed = mass.sum(axis=1) @ of_movers + own.sum() * of_stayers
    return RandomEffects(
        float(between[0, 0] + workers / total),
        float(between[1, 1] + within),
        float(between[0, 1] + crossed / total),
        a,
        within,
        move_noise,
    )


class FirmPosterior:
    """Of the deviations ξ, from the changes of movers: its precision is I/s² + D'D/v."""

    def __init__(self, spells: SpellTable, firm_class: Ints, found: RandomEffects) -> None:
        n, firm = len(firm_class), spells.firm[spells.ends]
        precision = spells.precision
        noise = max(found.move_noise, 1e-6 * found.within) / np.mean(1 / precision)
        # The prior is a link from each firm to one more node, whose effect is zero.
        links = np.vstack([firm[::-1].T, np.column_stack([np.arange(n), np.full(n, n)])])
        rows = SparseRows(as_codes(links), np.array([[1.0, -1.0]]), n + 1)
        weights = np.append(precision / noise, np.full(n, 1 / found.within))
        self.solver, prior = Solver(rows, weights, np.ones(n + 1)), found.class_effects[firm_class]
        change = np.diff(spells.outcome[spells.ends] - prior[firm], axis=0)[0]
        rhs = rows.transposed_dot(weights * np.pad(change, (0, n)))
        solved = self.solver.solve_iteratively(rhs[:, None], TIGHT)[:, 0]
        self.mean: Floats = prior + solved[:-1] - solved[-1]
