"""A mover network or an edge list, with what is assumed and estimated of its errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from netreg._errors import InputError
from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.design._moves import find_moves
from netreg.inference.leave_out._design import net_of_controls
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._sakamoto import ResidualShocks, check_two_way_flows
from netreg.inference.node_shocks._shock_decomposition import Target, shock_table
from netreg.inference.node_shocks._shock_response import EdgeSystem, ErrorLoadings
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg._projection import Algorithm

SHOCK_DRAWS = 1000
# The interval (3.3) is trusted at nodes at least this unbalanced, if it would cover this often.
_MIN_IMBALANCE, _MIN_COVERAGE = 0.2, 0.90


@dataclass(frozen=True)
class ShockModel:
    """A mover network or an edge list, and what is assumed of its errors. A `ratio` of None is
    estimated."""

    system: EdgeSystem
    noise: ErrorLoadings
    algorithm: Algorithm
    threshold: float = 0.2
    ratio: float | None = 1.0
    pair_shocks: bool = False

    def __post_init__(self) -> None:
        check_two_way_flows(self.system.inflow, self.system.outflow)

    @cached_property
    def balance(self) -> tuple[Floats, Floats]:
        return self.system.balance(self.algorithm)

    @cached_property
    def shocks(self) -> ResidualShocks:
        system = self.system
        return ResidualShocks.of(
            system, self.balance[0], self.threshold, self.ratio, system.resid, system.effects
        )

    @property
    def shock_ratio(self) -> float:
        return self.shocks.ratio if self.ratio is None else self.ratio

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(
            self.system, self.shock_ratio, self.noise, self.pair_shocks, self.algorithm
        )

    @cached_property
    def scales(self) -> Floats:
        return self.moments.solve(self.system.resid)

    @cached_property
    def reliability(self) -> pd.DataFrame:
        """The coverage that (3.3) would have at 95%, if the errors were as `moments` finds them."""
        system, (below, above) = self.system, self.shocks.margins(0.05)
        error = np.sqrt(self.moments.effect_variances(self.scales)[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            coverage = special.ndtr(above / error) - special.ndtr(below / error)
        columns = {
            "degree": system.degree,
            "imbalance": (system.inflow - system.outflow) / system.degree,
            "balance": self.balance[0],
            "implied_coverage": coverage,
            "trusted": (coverage >= _MIN_COVERAGE) & (np.abs(self.shocks.loading) > _MIN_IMBALANCE),
        }
        return pd.DataFrame(columns, system.term.levels)

    def check_connected(self) -> None:
        if self.system.component.any():
            raise InputError(
                f"The network has {self.system.component.max() + 1:,} components, whose effects "
                "cannot be compared. Fit with sample='connected'."
            )

    def decompose(self, target: Target) -> tuple[EstimateTable, dict[str, float]]:
        """The corrected components, and the variance of each source of error by `moments`."""
        system, forms, ratio = self.system, list(target.forms.values()), self.shock_ratio
        moments = Moments.of(system, ratio, self.noise, self.pair_shocks, self.algorithm, forms)
        white = moments.responses[1]
        if self.noise is not None:
            white = system.response(
                None, [], forms, self.algorithm, moments.n_batches == 1, len(moments.sources)
            )
        table = shock_table(
            target, moments, white.traces, system.resid, self.shocks.variance, ratio
        )
        return table, dict(zip(moments.sources, moments.solve(system.resid)))


def has_mover_network(data: CodedRows) -> bool:
    has_graph = len(data.sides) == 2 or data.edge is not None
    return has_graph and all(term.slope is None for term in data.main_terms)


def mover_shocks(data: CodedRows, fit: LeastSquares, algorithm: Algorithm) -> ShockModel:
    """The edges of an additive fit's outcome net of its controls, with the effects normalized as
    that fit's are."""
    if len(data.terms) == 1:
        return ShockModel(EdgeSystem(data, fit), None, algorithm)
    edges, noise, centring = net_of_controls(data, fit), None, None
    if data.edge is None:
        moves = find_moves(edges)
        edges, noise = moves.edges, moves.shared_noise(moves.edges)
        centring = data.focal.totals(data.weights)[data.focal.positions(edges.focal.levels)]
    return ShockModel(EdgeSystem(edges, fit_rows(edges), centring), noise, algorithm)


class ShockModels:
    """One model of the shocks for each algorithm that is asked for, made when first needed."""

    def __init__(self, make: Callable[[Algorithm], ShockModel], algorithm: Algorithm) -> None:
        self._make, self.algorithm = make, algorithm
        self._made: dict[Algorithm, ShockModel] = {}

    @property
    def default(self) -> ShockModel:
        return self.using(self.algorithm)

    def using(self, algorithm: Algorithm) -> ShockModel:
        if algorithm not in self._made:
            other = next(iter(self._made.values()), None)
            self._made[algorithm] = (
                self._make(algorithm) if other is None else replace(other, algorithm=algorithm)
            )
        return self._made[algorithm]
