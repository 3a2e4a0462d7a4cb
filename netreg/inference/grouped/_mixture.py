"""The static finite mixture of Bonhomme, Lamadon and Manresa (2019), by accelerated EM.

A mover of type l has, at end t of the move and in class k, a mean outcome of N(μ[t, k, l],
σ²[t, k, l]/w) for a spell of weight w. Its type has the probability p[k, k', l].
"""

from dataclasses import dataclass, replace

import numpy as np

from netreg._types import Floats, Ints
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._random_effects import class_effects
from netreg.linalg.matrices._grouping import as_codes, as_floats
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._threads import checkpoint

# In units of the pooled noise of movers. The likelihood has no maximum without such a floor.
VARIANCE_FLOOR = 0.01
_LEAST_SHARE, _LEAST_MASS = 1e-12, 1e-9
_START_STEPS = 15


@kernel
def _expect(
    cell: Ints,
    classes: Ints,
    y: Floats,
    w: Floats,
    count: Floats,
    mean: Floats,
    precision: Floats,
    prior: Floats,
    shares: Floats,
    sums: Floats,
) -> float:
    """Add each observation's posterior q to its cell's `shares`, and q times 1, w, wy and wy² to
    `sums` at each of its ends, all `count` times. `prior` has the logs of p and of the densities'
    constants."""
    total, q = 0.0, np.empty(mean.shape[2])
    for i in range(len(cell)):
        for kind in range(len(q)):
            q[kind] = prior[cell[i], kind]
        for t in range(classes.shape[1]):
            k = classes[i, t]
            for kind in range(len(q)):
                q[kind] -= 0.5 * w[i, t] * precision[t, k, kind] * (y[i, t] - mean[t, k, kind]) ** 2
        best, mass = q.max(), 0.0
        for kind in range(len(q)):
            q[kind] = np.exp(q[kind] - best) if q[kind] > best - 36 else 0.0
            mass += q[kind]
        total += count[i] * (best + np.log(mass))
        for kind in range(len(q)):
            if q[kind] > 0:
                share = count[i] * q[kind] / mass
                shares[cell[i], kind] += share
                for t in range(classes.shape[1]):
                    k, weighted = classes[i, t], share * w[i, t]
                    sums[t, k, kind, 0] += share
                    sums[t, k, kind, 1] += weighted
                    sums[t, k, kind, 2] += weighted * y[i, t]
                    sums[t, k, kind, 3] += weighted * y[i, t] ** 2
    return total


@dataclass(frozen=True)
class Mixture:
    """`mean` and `variance` are ends × classes × types, and `share` is cells × types."""

    mean: Floats
    variance: Floats
    share: Floats

    def as_vector(self) -> Floats:
        return np.concatenate([self.mean, np.log(self.variance), np.sqrt(self.share)], axis=None)

    def from_vector(self, vector: Floats) -> "Mixture":
        """The nearest that is valid."""
        mean, logs, roots = np.split(vector, [self.mean.size, 2 * self.mean.size])
        share = roots.reshape(self.share.shape) ** 2 + _LEAST_SHARE
        variance = np.exp(logs.clip(np.log(VARIANCE_FLOOR), 50)).reshape(self.mean.shape)
        return Mixture(mean.reshape(self.mean.shape), variance, share / share.sum(1, keepdims=True))


@dataclass(frozen=True)
class Observed:
    """Moves, or stayers, by end. Each `cell` has its own shares of types, and its
    `cell_classes`. `count` is how much each counts in the likelihood."""

    cell: Ints
    classes: Ints
    y: Floats
    w: Floats
    cell_classes: Ints
    count: Floats

    @classmethod
    def of(cls, classes: Ints, y: Floats, w: Floats, k: int) -> "Observed":
        """From arrays with a row for each end."""
        every = np.indices((k,) * len(classes)).reshape(len(classes), -1)
        cell = np.ravel_multi_index(tuple(classes), (k,) * len(classes))
        rows = as_codes(cell), as_codes(classes.T), as_floats(y.T), as_floats(w.T)
        return cls(*rows, every, np.ones(len(cell)))

    def expect(self, at: Mixture) -> tuple[float, Floats, Floats]:
        """The mean log-likelihood, up to a constant, and the sums of `_expect`."""
        logs, shares, sums = (
            np.log(at.variance),
            np.zeros(at.share.shape),
            np.zeros((*at.mean.shape, 4)),
        )
        prior = np.log(at.share) - sum(own[k] for own, k in zip(logs, self.cell_classes)) / 2
        rows = self.cell, self.classes, self.y, self.w, self.count
        total = _expect(*rows, as_floats(at.mean), as_floats(1 / at.variance), prior, shares, sums)
        return total / len(self.cell), shares, sums


def _constrained(target: Floats, weight: Floats, constraints: frozenset[str]) -> Floats:
    """The means nearest to `target`, in weighted squares."""
    if "stationary" in constraints:
        target = np.average(target, axis=0, weights=weight, keepdims=True)
        weight = weight.sum(axis=0, keepdims=True)
    if "additive" in constraints:  # which is monotone, once the types are in order
        ends, classes, types = np.indices(target.shape).reshape(3, -1)
        x = np.hstack([np.eye(n)[at] for n, at in zip(target.shape, (ends, classes, types))])
        root = np.sqrt(weight.ravel())
        coefs = np.linalg.lstsq(x * root[:, None], target.ravel() * root, rcond=1e-12)[0]
        target = (x @ coefs).reshape(target.shape)
    elif "monotone" in constraints:  # by the max-min formula of isotonic regression
        mass, sums = (np.cumsum(v, axis=-1) for v in (weight, weight * target))
        spans = [
            whole[..., None, :] - (whole - own)[..., None]
            for whole, own in ((mass, weight), (sums, weight * target))
        ]
        upper = np.triu(np.ones((target.shape[-1],) * 2, bool))
        means = np.where(upper, spans[1] / np.where(upper, spans[0], 1), np.inf)
        lowest = np.minimum.accumulate(means[..., ::-1], axis=-1)[..., ::-1]
        target = np.where(upper, lowest, -np.inf).max(axis=-2)
    return np.broadcast_to(target, (2, *target.shape[1:])).copy()


def _step(data: Observed, at: Mixture, constraints: frozenset[str] | None) -> tuple[float, Mixture]:
    """The likelihood here, and the next point. With no `constraints`, only the shares move."""
    likelihood, shares, sums = data.expect(at)
    shares += _LEAST_SHARE
    at = replace(at, share=shares / shares.sum(axis=1, keepdims=True))
    if constraints is None:
        return likelihood, at
    count, mass, first, second = np.moveaxis(sums, -1, 0)
    seen = count > _LEAST_MASS
    mean = np.divide(first, mass, out=at.mean.copy(), where=seen)
    if constraints:
        mean = _constrained(mean, (mass + 1e3 * _LEAST_MASS) / at.variance, constraints)
    squares = second - 2 * mean * first + mean**2 * mass
    variance = np.divide(squares, count, out=at.variance.copy(), where=seen)
    return likelihood, Mixture(mean, np.maximum(variance, VARIANCE_FLOOR), at.share)


@dataclass(frozen=True)
class Climb:
    """Where one start ended, and the mean log-likelihood on the way, of which the last is there."""

    end: Mixture
    path: Floats
    converged: bool


def climb(
    data: Observed, at: Mixture, constraints: frozenset[str] | None, tolerance: float, steps: int
) -> Climb:
    """EM, with the extrapolation of Varadhan and Roland (2008) wherever that gains."""
    likelihood, following = _step(data, at := _step(data, at, constraints)[1], constraints)
    path, reach = [likelihood], 2.0
    for _ in range(max(steps // 3, 1)):
        checkpoint()
        likelihood, second = _step(data, following, constraints)
        path.append(likelihood)
        if likelihood - path[-2] < tolerance:
            return Climb(following, np.array(path), True)
        start, middle, end = at.as_vector(), following.as_vector(), second.as_vector()
        slope, bend = middle - start, end - 2 * middle + start
        length = np.clip(np.sqrt(np.sum(slope**2) / max(np.sum(bend**2), 1e-300)), 1, reach)
        far = at.from_vector(start + 2 * length * slope + length**2 * bend)
        landed = _step(data, far, constraints)[1]
        gained, beyond = _step(data, landed, constraints)
        if gained >= likelihood:
            at, following, reach = landed, beyond, reach * (2 if length == reach else 1)
            path.append(gained)
        else:
            at, following, reach = following, second, max(reach / 4, 2.0)
    return Climb(at, np.array(path), False)


def _with_shares(data: Observed, start: Mixture) -> Mixture:
    """The mixture with the shares of types that fit these data, at its means and variances."""
    return climb(data, start, None, 1e-7, 300).end


class MixtureData:
    """The moves and the stayers of a panel, in units of the movers' noise."""

    def __init__(self, spells: SpellTable, firm_class: Ints) -> None:
        self.k = k = int(firm_class.max()) + 1
        ends, stays, classes = spells.ends, spells.stays[None], firm_class[spells.firm]
        precision = spells.precision
        change = np.diff(spells.outcome[ends], axis=0)[0]
        effects = class_effects(classes[ends], change, precision, k)
        resid = change - np.diff(effects[classes[ends]], axis=0)[0]
        noise = np.mean(precision * (resid - np.average(resid, weights=precision)) ** 2)
        self.unit = float(np.sqrt(max(noise, 1e-10 * spells.variance)))
        self.centre, self.spells = float(spells.outcome[ends].mean()), spells
        self._effects, y = effects / self.unit, (spells.outcome - self.centre) / self.unit
        self.moves, self.stayers = (
            Observed.of(classes[at], y[at], spells.weight[at], k) for at in (ends, stays)
        )

    @property
    def constant(self) -> float:
        """What a mean log-likelihood lacks, in the outcome's own units."""
        return float(np.log(self.moves.w / (2 * np.pi * self.unit**2)).sum(axis=1).mean() / 2)

    def start(self, types: int, rng: np.random.Generator | None) -> Mixture:
        """Additive, with types at quantiles of the movers' own effects; then a few steps of EM.

        With `rng`, the quantiles are random and each class's means are jittered.
        """
        own = (self.moves.y - self._effects[self.moves.classes]).mean(axis=1)
        place = np.arange(types) + (0.5 if rng is None else rng.uniform(0.1, 0.9, types))
        mean = self._effects[:, None] + np.quantile(own, place / types)
        variance = np.full((2, self.k, types), 1 + own.var() / types**2)
        found = Mixture(np.array([mean, mean]), variance, np.full((self.k**2, types), 1 / types))
        for _ in range(_START_STEPS if rng is None else rng.integers(1, _START_STEPS)):
            found = _step(self.moves, found, frozenset(["additive"]))[1]
        jitter = 0.0 if rng is None else rng.normal(0, 0.3, (self.k, types))
        return replace(found, mean=found.mean + jitter)

    def with_stayers(self, moves: Mixture, stayers: Observed | None = None) -> Mixture:
        """Their shares of types, given the movers' means and variances over both ends."""
        share = np.full(moves.mean.shape[1:], 1 / moves.mean.shape[2])
        found = Mixture(moves.mean.mean(0)[None], moves.variance.mean(0)[None], share)
        stayers = stayers or self.stayers
        return _with_shares(stayers, found) if len(stayers.cell) else found

    def masses(self, moves: Mixture, stayers: Mixture, emphasis: Floats | None = None) -> Floats:
        """The share of all rows by kind of spell (origin, destination, stayer), class and type.

        Target weights, which give each spell its `emphasis`, may favour some types. So the shares
        of types are then found under them, at the fitted means and variances.
        """
        spells = self.spells
        kinds = [(self.moves, moves, t, spells.ends[t], spells.end_mass[t]) for t in range(2)]
        kinds.append((self.stayers, stayers, 0, spells.stays, spells.weight[spells.stays]))
        found = np.zeros((3, *moves.mean.shape[1:]))
        for own, (data, at, end, which, mass) in zip(found, kinds):
            if emphasis is not None and (mass := mass * emphasis[which]).any():
                counted = replace(data, count=emphasis[which] / emphasis[which].mean())
                at = _with_shares(counted, at)
            by_cell = np.bincount(data.cell, mass, len(at.share))[:, None] * at.share
            np.add.at(own, data.cell_classes[end], by_cell)
        return found / found.sum()


def in_order(found: Mixture, mass: Ints) -> Mixture:
    """With the types by rising mean, over classes of this `mass`."""
    order = np.argsort(mass @ found.mean.sum(axis=0), kind="stable")
    return Mixture(found.mean[..., order], found.variance[..., order], found.share[:, order])


def simulated(data: Observed, at: Mixture, rng: np.random.Generator) -> Observed:
    """New types and outcomes, in the same cells."""
    edges = np.cumsum(at.share, axis=1)[data.cell, :-1]
    kind = (rng.random(len(edges))[:, None] > edges).sum(axis=1)
    index = np.arange(data.y.shape[1]), data.classes, kind[:, None]
    noise = rng.standard_normal(data.y.shape) * np.sqrt(at.variance[index] / data.w)
    return replace(data, y=as_floats(at.mean[index] + noise))
