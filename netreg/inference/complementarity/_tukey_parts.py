"""The variance decomposition of α + ψ + βαψ around the mean partner, and its bias."""

from collections.abc import Iterator

import numpy as np

from netreg._quantities import CONTROLS, OUTCOME, RESIDUAL, Quantity
from netreg._streams import Stream
from netreg._types import Bools, Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.selection._selection import matches_of
from netreg.inference.complementarity._productivities import TukeyLoss, match_solver
from netreg.inference.leave_out._table import EstimateTable, VariancePart, correlation, deviations
from netreg.inference.regression._least_squares import variance
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.randomized._leverage import SATURATED, unit_leverages
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH

INTERACTION = "interaction"


def _noise(
    loss: TukeyLoss, effects: list[Floats], leverage: Floats, within: float | None
) -> Floats:
    """The variance of each match's mean: by leaving it out where that can be done. A stayer's is
    from the variance `within` matches, and any other is the movers' average."""
    matches, seen = loss.matches, leverage < 1 - SATURATED
    error = (matches.outcome - loss.fitted(effects)) / np.maximum(1 - leverage, SATURATED)
    own = (matches.outcome - np.average(matches.outcome, weights=matches.weight)) * error
    typical = np.mean((error**2 * (1 - leverage) * loss.weights)[seen]) if seen.any() else 0.0
    rest = typical / loss.weights
    if within is not None:
        rest = np.where(matches.moving, rest, within / matches.weight)
    return np.where(seen, own, rest)


def _biases(
    loss: TukeyLoss, effects: list[Floats], share: Floats, counted: Floats, within: float | None
) -> Iterator[Floats]:
    """By batch, the covariance of the three parts' errors, in the model linearized at its fit.

    The matches have the `share` of the mean partner, and the share `counted` of the covariance.
    """
    matches, beta, algorithm = loss.matches, loss.beta, Algorithm()
    scales, product = loss.linearized(effects)
    weights = loss.weights * product**2
    solver = match_solver(matches, weights)
    noise = _noise(loss, effects, unit_leverages(solver, algorithm, weights) * weights, within)
    alpha, psi, of_worker, of_firm = (
        values[side][matches.sides[side], None] for values in (effects, scales) for side in (0, 1)
    )
    design, mean = solver.rows.tocsr(), share @ alpha

    def parts(errors: Floats) -> Floats:
        solved = solver.solve(design.T @ (errors * (weights / product)[:, None]), 1e-8)
        worker, firm = (solved[codes] for codes in solver.rows.columns.T)
        shift = share @ (of_firm * firm) / (share @ of_firm)
        worker, firm = of_worker * (worker + shift), of_firm * (firm - shift)
        worker -= share @ worker
        found = np.array(
            [worker, firm * (1 + beta * mean), beta * (worker * psi + (alpha - mean) * firm)]
        )
        return found - (counted @ found)[:, None]

    for batch in algorithm.batches:
        signs = random_signs(algorithm.rng(Stream.TUKEY_BIAS, batch), len(noise))
        left = parts(signs * noise[:, None]) * counted[:, None] / WIDTH
        found = np.einsum("aij,bij->ab", left, parts(signs))
        yield (found + found.T) / 2


def _rows(
    names: list[str], covariance: Floats, resid: float, total: float
) -> dict[Quantity, float]:
    rows = {}
    for j, second in enumerate(names):
        rows[VariancePart(second, second).quantity] = covariance[j, j]
        for i, first in enumerate(names[:j]):
            rows[VariancePart(first, second).quantity] = covariance[i, j]
        if j == 1:
            variances = covariance.diagonal()[:2]
            rows[Quantity.corr(names[0], second)] = correlation(covariance[0, 1], *variances)
    remainder = total - covariance.sum() - resid
    closing = Quantity.var(RESIDUAL), Quantity.other("remainder"), Quantity.var(OUTCOME)
    return rows | dict(zip(closing, (resid, remainder, total)))


def tukey_parts(
    data: CodedRows,
    net: Floats,
    loss: TukeyLoss,
    effects: list[Floats],
    keep: Bools,
    correct: bool,
    target: Floats | None = None,
) -> EstimateTable:
    """Over the rows in `keep`, which are one component. `net` is the outcome less the controls,
    and `loss` and `effects` are those of its deviations from the mean. The rows count by any
    `target` weights, which leave the mean partner as it is."""
    matches, of_row = loss.matches, matches_of(data).of_row
    weights = np.ones(data.nobs) if data.weights is None else data.weights
    target = weights if target is None else target
    share, counted = (np.bincount(of_row, own * keep) / (own @ keep) for own in (weights, target))
    alpha, psi = (values[codes] for values, codes in zip(effects, matches.sides))
    mean, names = share @ alpha, [*(term.name for term in data.sides), INTERACTION]
    by_match = [alpha - mean, psi * (1 + loss.beta * mean), loss.beta * (alpha - mean) * psi]
    parts = [values[of_row[keep]] for values in by_match]
    if (controls := data.endog - net).any():
        parts, names = [*parts, controls[keep]], [*names, CONTROLS]
    covariance = np.cov(parts, aweights=target[keep], ddof=0)
    resid, total = (
        variance(v[keep], target[keep]) for v in (net - loss.fitted(effects)[of_row], data.endog)
    )
    plugin = _rows(names, covariance, resid, total)
    if not correct:
        return EstimateTable.of_batches([[plugin]], ["plugin"], 0)
    within = None
    if data.nobs > len(share):
        spread = net - matches.outcome[of_row]
        within = variance(spread, weights) * weights.sum() / (data.nobs - len(share))
    biases = np.array(list(_biases(loss, effects, share, counted, within)))
    batches = [
        [
            plugin,
            _rows(names, covariance - np.pad(bias, (0, len(names) - 3)), resid + bias.sum(), total),
        ]
        for bias in deviations(biases)
    ]
    return EstimateTable.of_batches(batches, ["plugin", "leave_out"], WIDTH * len(biases))
