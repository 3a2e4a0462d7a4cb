"""Tukey productivities at a given β, by alternating least squares (Crippa, 2025, Appendix F)."""

from dataclasses import dataclass

import numpy as np

from netreg._errors import ConvergenceError
from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, group_mean, group_sum

MAX_ROUNDS = 100
_TOLERANCE = 1e-9


def tukey_value(alpha: Floats, psi: Floats, beta: float) -> Floats:
    return alpha + psi + beta * alpha * psi


def match_solver(matches: MatchMeans, weights: Floats) -> Solver:
    """For worker and firm intercepts, in that order."""
    n_workers, n_firms = matches.sizes
    columns = as_codes(np.column_stack([matches.worker, matches.firm + n_workers]))
    rows = SparseRows(columns, np.ones((1, 2)), n_workers + n_firms)
    return Solver(rows, weights, np.repeat([1.0, -1.0], matches.sizes))


def additive_fit(matches: MatchMeans, outcome: Floats, weights: Floats) -> list[Floats]:
    """Weighted least squares of the matches' `outcome` on worker and firm intercepts."""
    solver = match_solver(matches, weights)
    solved = solver.solve(solver.rows.transposed_dot(weights * outcome)[:, None])
    return np.split(solved[:, 0], [matches.sizes[0]])


def _components(matches: MatchMeans) -> tuple[int, Ints]:
    return connected_components(matches.worker, matches.firm + matches.sizes[0], sum(matches.sizes))


def mean_partners(matches: MatchMeans, alpha: Floats) -> Floats:
    """By firm, the mean productivity of the workers in its component."""
    found, label = _components(matches)
    means = group_mean(label[matches.worker], alpha[matches.worker], matches.weight, found)
    return means[label[len(alpha) :]]


def normalize(matches: MatchMeans, effects: list[Floats], beta: float) -> list[Floats]:
    """The productivities with the same fit whose ψ has row-weighted mean zero in each component."""
    alpha, psi = effects
    found, label = _components(matches)
    mean = group_mean(label[matches.worker], psi[matches.firm], matches.weight, found)
    of_worker, of_firm = mean[label[: len(alpha)]], mean[label[len(alpha) :]]
    return [alpha * (1 + beta * of_worker) + of_worker, (psi - of_firm) / (1 + beta * of_firm)]


@dataclass(frozen=True)
class TukeyLoss:
    """Minimize Σ w (y − α − ψ − βαψ)², where each match counts once, at its rows' mean weight."""

    matches: MatchMeans
    beta: float

    @property
    def weights(self) -> Floats:
        return self.matches.weight / self.matches.rows

    def fitted(self, effects: list[Floats]) -> Floats:
        alpha, psi = effects[0][self.matches.worker], effects[1][self.matches.firm]
        return tukey_value(alpha, psi, self.beta)

    def loss(self, effects: list[Floats]) -> float:
        return float(np.sum(self.weights * (self.matches.outcome - self.fitted(effects)) ** 2))

    def best(self, side: int, effects: list[Floats]) -> Floats:
        """One side given the other, by y − ψ = α(1 + βψ), which unlike the paper's form is stable
        at β = 0."""
        matches = self.matches
        codes, other = matches.sides[side], effects[1 - side][matches.sides[1 - side]]
        slope = 1 + self.beta * other
        mass = group_sum(codes, self.weights * slope**2, len(effects[side]))
        sums = group_sum(codes, self.weights * slope * (matches.outcome - other), len(mass))
        return np.divide(sums, mass, out=effects[side].copy(), where=mass > 0)

    def alternate(self, effects: list[Floats]) -> list[Floats]:
        psi = self.best(1, effects)
        return [self.best(0, [effects[0], psi]), psi]

    def linearized(self, effects: list[Floats]) -> tuple[list[Floats], Floats]:
        """The fit changes by `product` × (a + p) when α and ψ do by their `scales` × a and p."""
        scales = [1 + self.beta * values for values in effects]
        product = scales[0][self.matches.worker] * scales[1][self.matches.firm]
        least = 1e-6 * np.abs(product).mean()
        return scales, np.copysign(np.maximum(np.abs(product), least), product)

    def leap(self, effects: list[Floats]) -> list[Floats]:
        """A Gauss-Newton step, if one helps. Sweeps alone cross a sparse graph a link at a time."""
        matches, loss = self.matches, self.loss(effects)
        scales, product = self.linearized(effects)
        try:
            steps = additive_fit(
                matches,
                (matches.outcome - self.fitted(effects)) / product,
                self.weights * product**2,
            )
        except ConvergenceError:
            return effects
        for length in 0.5 ** np.arange(10):
            trial = [
                values + length * scale * step
                for values, scale, step in zip(effects, scales, steps)
            ]
            if self.loss(trial) <= loss * (1 + 1e-14):
                return trial
        return effects

    def solve(self) -> tuple[list[Floats], bool]:
        """From the additive fit. Returns the normalized effects, and whether they settled."""
        outcome = self.matches.outcome
        effects = normalize(self.matches, additive_fit(self.matches, outcome, self.weights), 0.0)
        converged, fitted = False, self.fitted(effects)
        for _ in track(range(MAX_ROUNDS), "Productivities"):
            effects = self.alternate(self.leap(self.alternate(effects)))
            previous, fitted = fitted, self.fitted(effects)
            if converged := bool(np.abs(fitted - previous).max() <= _TOLERANCE * outcome.std()):
                break
        return normalize(self.matches, effects, self.beta), converged

    def additive_bias(self, effects: list[Floats]) -> list[Floats]:
        """Proposition 7: the additive fit of the interaction term."""
        interaction = self.beta * effects[0][self.matches.worker] * effects[1][self.matches.firm]
        return normalize(self.matches, additive_fit(self.matches, interaction, self.weights), 0.0)
