"""A mover network or an edge list, with what is assumed and estimated of its errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from netreg._caching import cached_property
from netreg._errors import InputError, warn
from netreg._streams import Stream
from netreg._types import Floats
from netreg.design.formula._formula import names_in
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import Moves, SpellLinks, find_moves
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.leave_out._table import EstimateTable, VariancePart, deviations
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._node_forms import NodeForms
from netreg.inference.node_shocks._robust_forms import robust_inference
from netreg.inference.node_shocks._sakamoto import ResidualShocks, check_two_way_flows
from netreg.inference.node_shocks._shock_decomposition import ShockFindings, Target, shock_table
from netreg.inference.node_shocks._shock_response import EdgeSystem, ErrorLoadings, Response
from netreg.inference.node_shocks._shock_robust import Expectations, ShockRobust
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg._algorithm import Algorithm

SHOCK_DRAWS = 1000
# The interval (3.3) is trusted at nodes at least this unbalanced, if it would cover this often.
_MIN_IMBALANCE, _MIN_COVERAGE = 0.2, 0.90
# Common growth is pointed out beyond these many standard errors, and this share of a residual.
_SURE, _DRIFT = 4.0, 0.1


def uneven_noise(factor: float) -> str | None:
    """What is wrong with `moments`, if anything is."""
    if factor < 1.15:
        return None
    return (
        "'moments' cannot be trusted here. It takes the noise of all edges to be alike, but by "
        f"degree or length of spell that is off by a factor of {factor:.2g}. Use 'shock_robust'."
    )


@dataclass(frozen=True)
class ShockModel:
    """A mover network or an edge list, and what is assumed of its errors. A `ratio` of None is
    estimated."""

    system: EdgeSystem
    links: SpellLinks | None
    algorithm: Algorithm
    threshold: float = 0.2
    ratio: float | None = 1.0
    pair_shocks: bool = False
    # The panel behind all the edges, for a fit that was to its rows.
    moves: Moves | None = None

    def __post_init__(self) -> None:
        check_two_way_flows(self.system.inflow, self.system.outflow)

    @cached_property
    def noise(self) -> ErrorLoadings:
        return None if self.links is None else self.links.shared_noise()

    @cached_property
    def robust(self) -> ShockRobust:
        return ShockRobust(
            self.system, self.links, self.shock_ratio, self.pair_shocks, self.algorithm
        )

    @cached_property
    def robust_response(self) -> Response:
        errors = self.robust.fitted
        exact = self.system.is_exact(self.algorithm, [errors])
        return self.system.response(errors, [], (), self.algorithm, exact, Stream.FITTED_ERRORS)

    @cached_property
    def _drift(self) -> tuple[float, float]:
        return self.system.drift()

    def warn_of_drift(self) -> None:
        (constant, error), system = self._drift, self.system
        typical = np.linalg.norm(system.resid) / np.linalg.norm(system.root)
        if abs(constant) > max(_SURE * error, _DRIFT * typical) and error > 0:
            remedy = "Add a constant, as in 'y ~ 1 + edge(...)'."
            if self.links is not None:
                source = system.data.source
                remedy = "If moving itself pays, add a count of the moves made so far."
                if (time := source.time or "year") not in names_in(source.formula.text):
                    remedy = f"Add period effects, as in fe({time}). {remedy}"
            warn(
                f"The outcome changes by {constant:.3g} along the average edge, beyond the "
                f"effects. Such common growth biases them, and is read as node shocks. {remedy}"
            )

    def _unevenness(self, found: Expectations, moments: Moments) -> float:
        errors = moments.loadings(moments.solve(self.system.resid), len(self.system.root))
        return self.robust.unevenness(found, errors)

    @cached_property
    def unevenness(self) -> float:
        return self._unevenness(self.robust.expected, self.moments)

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

    def decompose(
        self, targets: Sequence[Target]
    ) -> tuple[list[EstimateTable], ShockFindings, FormInference]:
        """The corrected components of each target; and more about those of the first.

        The draws that a form needs may add batches to the expectations, so these are found afresh,
        and never shared with the tests and intervals of the same fit.
        """
        system, ratio = self.system, self.shock_ratio
        named = {part: form for target in targets for part, form in target.forms.items()}
        targets = [replace(t, forms=named) for t in targets]
        forms, robust = NodeForms(list(named.values())), self.robust
        moments = Moments.of(system, ratio, self.noise, self.pair_shocks, self.algorithm, forms)
        white = moments.responses[1]
        if self.noise is not None:
            white = system.response(
                None, [], forms, self.algorithm, moments.n_batches == 1, Stream.WHITE_NOISE
            )
        found, observed = robust.expect(forms), robust.moments(system.resid)
        points = zip(*map(deviations, (found.robust, found.traces, found.corrections)))
        biases = [found.biases(observed, *point) for point in points]
        tables = [
            shock_table(target, system, moments, white.traces, biases, self.shocks.variance, ratio)
            for target in targets
        ]
        first, name = targets[0], system.term.name
        at = list(named).index(VariancePart(name, name, first.parts.by_level))
        findings = ShockFindings(
            dict(zip(moments.sources, moments.solve(system.resid))),
            self._unevenness(found, moments),
            (moments.responses[0].traces[:, at].mean(), white.traces[:, at].mean()),
        )
        values = {
            p: first.plugin[p] - bias for p, bias in zip(named, biases[0]) if p in first.plugin
        }
        return tables, findings, robust_inference(robust, found, first, tables[0], values)


def has_mover_network(data: CodedRows) -> bool:
    has_graph = len(data.sides) == 2 or data.edge is not None
    return has_graph and all(term.slope is None for term in data.main_terms)


def mover_shocks(data: CodedRows, fit: LeastSquares, algorithm: Algorithm) -> ShockModel:
    """The edges of an additive fit's outcome net of its controls, with the effects normalized as
    that fit's are."""
    if len(data.terms) == 1:
        return ShockModel(EdgeSystem(data, fit), None, algorithm)
    edges = net_of_controls(data, fit)
    if data.edge is not None:
        return ShockModel(EdgeSystem(edges, fit_rows(edges)), None, algorithm)
    moves = find_moves(edges)
    edges = moves.edges
    centring = data.focal.totals(data.weights)[data.focal.positions(edges.focal.levels)]
    system = EdgeSystem(edges, fit_rows(edges), centring)
    return ShockModel(system, moves.links(edges), algorithm, moves=moves)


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
