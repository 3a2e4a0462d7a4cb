"""Correlated random effects (Bonhomme, Holzheu, Lamadon, Manresa, Mogstad and Setzler, 2023).

A firm's effect is its class's a plus a deviation ξ of variance s². A worker's is the mean m of its
cell, which is a pair of classes or a stayer's class, plus a deviation. What is left, u, holds the
two deviations and noise. Coworkers who come from or go to different classes share ξ and nothing
else.
"""

from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats, Ints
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
    """Sums over pairs of movers who share the firm at one end, and differ in class at the other.

    `pairs` is their weight, `squares` the sum for s², and `crossed` that for the covariance of a
    worker's deviation with ξ. `signal` is each firm's mean estimate of its ξ, where it has `flows`.
    """

    pairs: float
    squares: float
    crossed: float
    signal: Floats
    flows: Floats

    @classmethod
    def of(cls, firm: Ints, far: Ints, u: Floats, weight: Floats, n: int, k: int) -> "_Coworkers":
        """The rows of `u` are at this firm and at the far end."""
        cell, signal = firm.astype(np.int64) * k + far, u[0] - u[1]
        mass, sums = (group_sum(cell, v, n * k).reshape(n, k) for v in (weight, weight * signal))
        flows, totals = mass.sum(axis=1), sums.sum(axis=1)
        others = flows[firm] - mass.ravel()[cell]
        used = weight * (others > 1e-9 * flows[firm])
        product = used * (totals[firm] - sums.ravel()[cell]) / np.maximum(others, 1e-300)
        mean = totals / np.maximum(flows, 1e-300)
        return cls(used.sum(), product @ signal, product @ u[1], mean, flows)


def _stayer_noise(spells: SpellTable, move_noise: float, weight: Floats) -> float:
    """The mean variance of a stayer's mean: a match effect, if movers show one, and rows' noise."""
    stays, moving = spells.stays, np.unique(spells.ends)
    shortness = np.average((1 / spells.weight[spells.ends]).sum(axis=0), weights=weight)
    own, df = len(stays) / spells.weight[stays].sum(), spells.nobs - 1
    if df[stays].sum() == 0:
        return move_noise / shortness * own
    by_row = spells.spread[stays].sum() / df[stays].sum()
    of_movers = spells.spread[moving].sum() / df[moving].sum() if df[moving].any() else by_row
    return (move_noise - of_movers * shortness) / 2 + by_row * own


def random_effects(spells: SpellTable, firm_class: Ints) -> RandomEffects:
    """The moments count each spell by its weight."""
    k, n, ends, stays = int(firm_class.max()) + 1, len(firm_class), spells.ends, spells.stays
    firm, mass, own = spells.firm[ends], spells.end_mass, spells.weight[stays]
    classes, home, weight = firm_class[firm], firm_class[spells.firm[stays]], mass.sum(axis=0)
    a = class_effects(classes, np.diff(spells.outcome[ends], axis=0)[0], weight, k)
    net, cell = spells.outcome - a[firm_class][spells.firm], classes[0] * k + classes[1]
    of_moves = group_mean(cell, net[ends].mean(axis=0), weight, k * k)[cell]
    of_stays = group_mean(home, net[stays], own, k)[home]
    u, v = net[ends] - of_moves, net[stays] - of_stays
    u -= np.array([group_mean(cell, end, weight, k * k)[cell] for end in u])
    sides = [_Coworkers.of(firm[t], classes[1 - t], u[:: 1 - 2 * t], weight, n, k) for t in (0, 1)]
    if min(side.pairs for side in sides) == 0:
        raise InputError(
            "No firm has movers bound for two different classes, and none from two, so the "
            "variance within classes cannot be estimated. Use more classes, or more periods."
        )
    within = float(np.mean([side.squares / side.pairs for side in sides]))
    of_movers = np.array([side.crossed / side.pairs for side in sides])
    at = spells.firm[stays]
    used = own * ((sides[0].flows > 0) & (sides[1].flows > 0))[at]
    shared = used @ (v * (sides[0].signal + sides[1].signal)[at]) / 2
    of_stayers = shared / used.sum() - within if used.any() else of_movers.mean()
    move_noise = float(np.average((u[1] - u[0]) ** 2, weights=weight)) - 2 * within
    weights = np.append(mass, own)
    means = [np.concatenate([of_moves, of_moves, of_stays]), a[np.append(classes, home)]]
    between, total = np.cov(means, aweights=weights, ddof=0), weights.sum()
    workers = weight @ (u[0] * u[1] - of_movers.sum())
    if len(stays):
        workers += own @ (
            v**2 - within - 2 * of_stayers - _stayer_noise(spells, move_noise, weight)
        )
    crossed = mass.sum(axis=1) @ of_movers + own.sum() * of_stayers
    return RandomEffects(
        float(between[0, 0] + workers / total),
        float(between[1, 1] + within),
        float(between[0, 1] + crossed / total),
        a - np.average(means[1], weights=weights),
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
