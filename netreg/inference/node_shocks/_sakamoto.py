"""Inference on node effects from the residuals around each node (Sakamoto, 2025)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netreg._errors import InputError
from netreg._streams import published_generator
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._layout import Layout
from netreg.design.rows._terms import Term
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._least_squares import least_squares
from netreg.inference.regression._rank import pair_components
from netreg.linalg.matrices._grouping import compact, group_count
from netreg.linalg.runtime._threads import spans


def check_two_way_flows(inflow: Floats, outflow: Floats) -> None:
    if not ((inflow > 0) & (outflow > 0)).any():
        raise InputError(
            "No node has both an inflow and an outflow. Each node's shock then moves its edges "
            "exactly as its effect does, and leaves no trace in the residuals. Use TWFE, whose "
            "intervals assume independent errors."
        )


@dataclass(frozen=True)
class ResidualShocks:
    """α̂ᵢ − αᵢ ≈ ``loading[i]`` × τᵢ (Theorem 1), with τ̂ known on the `informative` set Cₙ.

    A shock enters a node's outflows once and its inflows `ratio` times (Appendix C).
    """

    tau: Floats
    informative: Bools
    loading: Floats
    ratio: float

    @classmethod
    def of(
        cls,
        system: EdgeSystem,
        balance: Floats,
        threshold: float,
        ratio: float | None,
        resid: Floats,
        effects: Floats,
    ) -> "ResidualShocks":
        """Equation (3.2). A `ratio` of None is estimated, as in Appendix C.1."""
        informative = balance > threshold
        if not informative.any():
            raise InputError(
                f"No node has a balance above threshold={threshold:g}; the largest is "
                f"{balance.max():.3g}. Lower the threshold, or use more edges."
            )
        tau = np.full(len(balance), np.nan)
        np.divide(system.signless.T @ resid, system.degree * balance, out=tau, where=informative)
        if ratio is None:
            slope = tau[informative] @ effects[informative] / np.sum(tau[informative] ** 2)
            inward = np.mean((system.inflow / system.degree)[informative])
            ratio = float((2 * (1 - inward) + slope) / (2 * inward - slope))
        loading = (ratio * system.inflow - system.outflow) / system.degree
        return cls(2 * tau / (ratio + 1), informative, loading, ratio)

    @property
    def variance(self) -> float:
        """σ̂²_τ (section 4.2)."""
        return float(np.mean(self.tau[self.informative] ** 2))

    def margins(self, alpha: float) -> tuple[Floats, Floats]:
        """What to add to α̂ᵢ for the two ends of the interval (3.3)."""
        quantiles = np.quantile(
            self.tau[self.informative], [alpha / 2, 1 - alpha / 2], method="inverted_cdf"
        )
        ends = -self.loading * quantiles[:, None]
        return ends.min(axis=0), ends.max(axis=0)

    def simulate(
        self, nodes: Ints, statistic: Callable[[Floats], Floats], draws: int, seed: int
    ) -> Floats:
        """A statistic of the errors of these nodes' effects, with τ drawn from F̂ (section 3.2)."""
        rng, pool = published_generator(seed), np.sort(self.tau[self.informative])
        loading = self.loading[nodes, None]
        sizes = [block.stop - block.start for block in spans(draws, 1 + 4_000_000 // len(nodes))]
        return np.concatenate(
            [statistic(loading * rng.choice(pool, (len(nodes), n))) for n in sizes], axis=-1
        )


def alternative_effects(system: EdgeSystem) -> Floats:
    """Appendix B: least squares with the columns of F for two-way nodes partialled out.

    B and those columns span one intercept for each destination and one for each origin, so this
    is a two-way regression. An effect is identified if the node's intercepts lie in its largest
    component, and is NaN otherwise.
    """
    data, n = system.data, system.term.size
    coded = [compact(end, n) for end in system.term.ends]
    terms = [
        Term(name, name, codes, system.term.levels[used])
        for name, (codes, used) in zip("st", coded)
    ]
    layout = Layout(terms, data.weights)
    fit = least_squares(layout.absorber, data.endog, data.exog[:, system.fit.kept], centred=False)
    found, *labels = pair_components(*terms)
    largest = np.argmax(group_count(labels[0][terms[0].codes], found))
    total, ends = np.zeros(n), np.zeros(n)
    for sign, term, (_, used), label in zip((-1, 1), terms, coded, labels):
        total[used] += sign * np.where(
            label == largest, fit.coefs[layout.columns[term.name]], np.nan
        )
        ends[used] += 1
    effects = total / ends
    known = np.isfinite(effects)
    if len(fit.kept) < len(system.fit.kept) or not known.any():
        return np.full(n, np.nan)
    return effects - np.average(effects[known], weights=system.degree[known])
