"""The cycle estimator of the Tukey interaction β (Crippa, 2025, section 4.2)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from netreg._streams import published_generator
from netreg._types import Floats, Ints
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._moment import Moment
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.runtime._threads import spans


def node_means(codes: Ints, values: Floats, weights: Floats | None, size: int) -> Floats:
    """The mean of the values that are not NaN, and NaN at a node with none."""
    known = ~np.isnan(values)
    mass = group_sum(codes, known * (1.0 if weights is None else weights), size)
    sums = group_sum(
        codes, np.where(known, values, 0.0) * (1.0 if weights is None else weights), size
    )
    return np.divide(sums, mass, out=np.full(size, np.nan), where=mass > 0)


def leftover_means(matches: MatchMeans, cycles: Ints, side: int) -> Floats:
    """Each node's mean outcome over the matches in no cycle, whose errors the cycles do not
    share."""
    outcome = matches.outcome.copy()
    outcome[cycles.ravel()] = np.nan
    return node_means(matches.sides[side], outcome, matches.copies, matches.sizes[side])


def label_cycles(
    matches: MatchMeans, cycles: Ints, scores: list[Floats], seed: int
) -> tuple[Ints, list[int]]:
    """Put the worker and the firm with the higher score first (Definition 5).

    A tie or a missing score is settled by a coin for each cycle. Also counts those, for each side.
    """
    rng, table, tosses = published_generator(seed, 1), cycles.reshape(-1, 2, 2), []
    for side, (codes, score) in enumerate(zip(matches.sides, scores)):
        first, second = score[codes[table[:, 0, 0]]], score[codes[table[:, 1, 1]]]
        tied = ~(
            np.abs(first - second) > 1e-13 * np.abs(first)
        )  # averaging may leave rounding error
        swap = np.where(tied, rng.random(len(table)) < 0.5, first < second)
        table = np.where(swap[:, None, None], np.flip(table, axis=1 + side), table)
        tosses.append(int(tied.sum()))
    return table.reshape(-1, 4), tosses


@dataclass(frozen=True)
class CycleStatistics:
    """Δ₁ and Δ₂ of each labelled cycle. Under the model, uₗ = Δ₁ₗ + βΔ₂ₗ has mean zero."""

    delta1: Floats
    delta2: Floats

    @classmethod
    def of(cls, y: Floats) -> "CycleStatistics":
        """From rows of the outcomes at (i, j), (i, j'), (i', j), (i', j')."""
        a, b, c, d = y.T
        return cls((a - b) - (c - d), (a - b) * d - (c - d) * b)

    @property
    def moment(self) -> Moment:
        both = np.array([self.delta1, self.delta2])
        return Moment(both.sum(axis=1), both @ both.T, len(self.delta1))

    def relabelled(self, draws: int, seed: int) -> tuple[Floats, Floats]:
        """β̂ and μ̂ = −mean(Δ₂) under random labels (Figure 7)."""
        rng, n = published_generator(seed), len(self.delta1)
        both, sums = np.column_stack([self.delta1, self.delta2]), np.empty((draws, 2))
        for block in spans(draws, 1 + 4_000_000 // n):
            sums[block] = (
                2.0 * rng.integers(2, size=(block.stop - block.start, n), dtype=np.int8) - 1
            ) @ both
        with np.errstate(divide="ignore", invalid="ignore"):
            return -sums[:, 0] / sums[:, 1], -sums[:, 1] / n


def cycle_roots(outcomes: Floats) -> Floats | None:
    """The β that fit the outcomes around one cycle exactly (Theorem 1).

    They solve Π(1 + βθ_odd) = Π(1 + βθ_even), less the root at zero that any outcomes have.
    None means that every β does.
    """
    unit = np.abs(outcomes).max() or 1.0
    odd, even = (np.poly(-outcomes[start::2] / unit) for start in (0, 1))
    sizes = np.poly(-np.abs(outcomes[::2]) / unit) + np.poly(-np.abs(outcomes[1::2]) / unit)
    difference = np.where(np.abs(odd - even) > 1e-13 * sizes, odd - even, 0.0)[1:]
    if not difference.any():
        return None
    roots = polynomial.polyroots(difference)
    return np.unique(roots[np.abs(roots.imag) <= 1e-7 * np.abs(roots)].real) / unit
