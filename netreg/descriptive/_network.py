"""Diagnostics of the graph behind a model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._boundary import public
from netreg._errors import InputError
from netreg._lookups import fresh
from netreg._options import (
    AlgorithmName,
    ColumnOrValues,
    Engine,
    EvalEnv,
    Ids,
    Missing,
    SampleRule,
    TableLike,
)
from netreg._progress import showing
from netreg._types import Floats
from netreg.descriptive._graph_view import GraphView
from netreg.design import _build
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import find_moves
from netreg.design.rows._support import PackedSample, weighted_levels
from netreg.design.rows._terms import positions_of
from netreg.design.selection._selection import select, two_way
from netreg.graph import _spectrum
from netreg.graph._cycles import find_cycle
from netreg.graph._reach import bipartite, largest_snowball
from netreg.graph._weighted import flow_matrix, reciprocal
from netreg.inference.complementarity._identification import identification_table
from netreg.inference.complementarity._interaction import cycle_roots
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.node_shocks._shock_model import ShockModel
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._hypothesis import critical_value
from netreg.inference.regression._least_squares import least_squares
from netreg.linalg._algorithm import Algorithm
from netreg.report import _plots
from netreg.report._canvas import MAX_NAMED, worded
from netreg.report._content import Content
from netreg.report._counts import ALL_FIGURES, Backing, Recorded
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.report._late import summarize
from netreg.report._network import network_content, network_labels
from netreg.report._papers import papers_for
from netreg.report._style import Style
from netreg.results._backing import RowBacking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary


@dataclass(frozen=True)
class Cut:
    """A split of the largest component.

    Attributes
    ----------
    nodes : Index
        The side of smaller total degree.
    weight : float
        The weight of the edges that cross.
    conductance : float
        That weight over the side's total degree: an upper bound on Cheeger's constant.
    """

    nodes: pd.Index
    weight: float
    conductance: float


def _in_memory(data: CodedRows, what: str) -> CodedRows:
    return data


@public
class Network:
    """How well a graph determines its effects (Jochmans and Weidner, 2019; Sakamoto, 2025).

    Get one from ``results.network`` or `Network.from_formula`. For two-way data the graph is its
    `projection` on the focal term. Variances are in units of the error variance, for effects
    with degree-weighted mean zero. Global measures are those of the largest component, and so are
    the columns of `nodes` that need λ₂. Each is computed when first asked for.

    Examples
    --------
    >>> import netreg as nr
    >>> ring = nr.Network.from_formula("edge(a, b)", {"a": [0, 1, 2, 3], "b": [1, 2, 3, 0]})
    >>> round(ring.lambda2, 6), ring.nodes["degree"].tolist()
    (1.0, [2.0, 2.0, 2.0, 2.0])
    """

    # The summary, once it has been asked for.
    _content: Content | None = None

    def __init__(
        self,
        data: CodedRows,
        panel: Callable[[str], CodedRows],
        view: GraphView | None = None,
        algorithm: Algorithm | None = None,
        threshold: float = 0.2,
        shocks: ShockModel | None = None,
    ) -> None:
        """`panel` gives the rows behind `data`, or says that the named thing cannot have them.
        `shocks` brings its own threshold and balances."""
        if shocks is not None:
            algorithm = Algorithm(shocks.algorithm.name, seed=shocks.algorithm.seed)
            threshold = shocks.threshold
        self._data, self._panel, self._view = data, panel, view or GraphView(data, data.focal.name)
        self._algorithm, self._threshold, self._shocks = algorithm or Algorithm(), threshold, shocks

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        weights: ColumnOrValues | None = None,
        time: ColumnOrValues | None = None,
        sample: SampleRule = "all",
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: EvalEnv = 0,
        main_job: ColumnOrValues | Literal[False] = False,
    ) -> "Network":
        """The graph of a formula.

        Parameters
        ----------
        formula : str
            It needs no outcome: ``"fe(worker) + fe(firm)"``.
        time : str or array_like, optional
            With it, the graph is the directed one of moves.
        data, weights, sample, missing, engine, eval_env, main_job
            As in `Model.from_formula`.

        Returns
        -------
        Network

        Examples
        --------
        >>> import netreg as nr
        >>> ring = nr.Network.from_formula("edge(a, b)", {"a": [0, 1, 2, 3], "b": [1, 2, 3, 0]})
        >>> ring.n_nodes
        4
        """
        reading = _build.Reading(weights, time, main_job, missing, engine)
        built = _build.from_formula(formula, data, reading, eval_env, needs_outcome=False)
        if time is None or len(built.sides) == 1:
            chosen = select(built, sample)
            return cls(chosen, partial(_in_memory, chosen))
        return cls(select(find_moves(built).edges, sample), partial(_in_memory, built))

    def using(
        self, *, algorithm: AlgorithmName = "auto", draws: int = 200, seed: int = 0
    ) -> "Network":
        """The same graph, with variances and balances computed another way.

        Parameters
        ----------
        algorithm, draws, seed
            As in `TWFEResults.variance_components`.

        Returns
        -------
        Network
        """
        chosen = Algorithm(algorithm, draws, seed)
        return Network(self._data, self._panel, self._view, chosen, self._threshold)

    def _two_way(self) -> CodedRows:
        return two_way(self._panel("Anything that looks at single workers"))

    def _seen_from(self, name: str | None) -> "Network":
        data = self._two_way()
        return Network(data, self._panel, GraphView(data, name), self._algorithm, self._threshold)

    def projection(self, term: str) -> "Network":
        """The weighted graph on one side of two-way data, whose links are shared partners.

        Parameters
        ----------
        term : str
            That side.

        Returns
        -------
        Network
        """
        return self._seen_from(self._two_way().term(term).name)

    def bipartite(self) -> "Network":
        """The graph on both sides.

        Returns
        -------
        Network
            Its nodes are labelled (term, id).
        """
        return self._seen_from(None)

    @property
    def directed(self) -> bool:
        return self._data.edge is not None

    @property
    def levels(self) -> pd.Index:
        """The nodes, in the order of `adjacency`."""
        return self._view.levels

    @property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric weighted adjacency matrix, as a scipy sparse array."""
        return self._view.graph.adjacency.copy()

    @property
    def n_nodes(self) -> int:
        return len(self.levels)

    @property
    def n_components(self) -> int:
        return int(self._view.graph.component.max()) + 1

    @property
    def components(self) -> pd.DataFrame:
        """The number of `nodes` and the total `degree` of each component, largest first."""
        graph = self._view.graph
        table = pd.DataFrame({"nodes": 1, "degree": graph.degree})
        return table.groupby(pd.Index(graph.component, name="component")).sum()

    @property
    def lambda2(self) -> float:
        """The smallest positive eigenvalue of the normalized Laplacian."""
        with showing():
            return self._view.fiedler[0]

    @property
    def cheeger_bounds(self) -> tuple[float, float]:
        """The range of Cheeger's constant that λ₂ allows (7)."""
        value = self.lambda2
        return value / 2, float(np.sqrt(value * (2 - value))) if value < 1 else 1.0

    @cached_property
    def bottleneck(self) -> Cut:
        """The narrowest cut along the eigenvector of λ₂."""
        side, weight, conductance = _spectrum.sweep_cut(self._view.graph, self._view.fiedler[1])
        return Cut(self.levels[side], weight, conductance)

    @property
    def h(self) -> float:
        """The harmonic mean of the degrees."""
        return self._view.graph.h

    @property
    def H(self) -> float:
        """The weighted harmonic mean of the hᵢ."""
        return self._view.graph.big_h

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        with showing():
            return self._view.variances(self._view.graph.degree, self._algorithm)

    @property
    def algorithm(self) -> AlgorithmName:
        """How the variances are computed: ``"exact"`` or ``"projection"``."""
        return "exact" if self._algorithm.is_exact(self._view.solver) else "projection"

    @property
    def mean_variance(self) -> float:
        """tr(L*)/(n − 1): the bias of the plug-in variance of the effects, to compare with 1/h."""
        main = self._view.graph.main
        return float(self._variances[0][main].sum() / (len(main) - 1))

    @property
    def rho(self) -> float:
        """The share of the covariates' variation that the effects leave, in the least favourable
        direction. One if there are none."""
        return self._view.collinearity[0]

    @cached_property
    def _balance(self) -> tuple[Floats, Floats]:
        if not self.directed:
            raise InputError(
                "This needs a directed graph: an edge() term, or a panel with time= in "
                "NetworkRobust."
            )
        if self._shocks is not None:
            return self._shocks.balance
        data = self._data
        fit = least_squares(data.layout.absorber, np.zeros(data.nobs), data.exog[:, :0], False)
        return EdgeSystem(data, fit).balance(self._algorithm)

    @cached_property
    def lambda_f(self) -> float:
        """The largest eigenvalue of the signless Laplacian, which measures dependence."""
        return _spectrum.signless_radius(self._view.graph)

    @property
    def eta(self) -> float:
        """The mean of 1/dᵢ over nodes whose balance exceeds the threshold. NaN if there are
        none."""
        graph = self._view.graph
        informative = (self._balance[0] > self._threshold) & (graph.component == 0)
        return float(np.mean(1 / graph.degree[informative])) if informative.any() else np.nan

    @property
    def H_n(self) -> float:
        """The mean over nodes of Sakamoto's convergence measure, λ_F/(dᵢλ₂hᵢ)."""
        return float(self.lambda_f * np.nanmean(self._view.graph.slack(self.lambda2)))

    @fresh
    def nodes(self) -> pd.DataFrame:
        """One row for each node.

        `component`, `degree`, `h` and `H`; the exact `variance`, its `ratio` to 1/degree and its
        `mc_error`; and the `lower` and `upper` bounds of Theorem 2. With covariates,
        `covariate_bound` limits what they add (Theorem 3).

        A directed graph adds `in_degree`, `out_degree`, `imbalance`, `balance` and
        `balance_mc_error`, `convergence`, `pagerank` and `shock_bound`. By Sakamoto's Proposition
        1, var(α̂ᵢ) is at most σ²_v × `upper` + σ²_τ × `shock_bound`.
        """
        return self._nodes.copy()

    @cached_property
    def _nodes(self) -> pd.DataFrame:
        graph, (variance, error) = self._view.graph, self._variances
        lower, upper = graph.bounds(self.lambda2)
        columns = {
            "component": graph.component,
            "degree": graph.degree,
            "h": graph.h_local,
            "H": graph.big_h_local,
        }
        columns |= {"variance": variance, "ratio": variance * graph.degree, "mc_error": error}
        columns |= {"lower": lower, "upper": upper}
        rho, leverage = self._view.collinearity
        if leverage is not None:
            columns["covariate_bound"] = (
                2 / rho * ((1 - rho) * graph.slack(self.lambda2) + leverage)
            )
        if self.directed:
            flows = flow_matrix(*self._data.focal.ends, self._data.weights, (self.n_nodes,) * 2)
            inflow, outflow = flows.sum(axis=0), flows.sum(axis=1)
            with showing():
                balance, balance_error = self._balance
            columns |= {
                "in_degree": inflow,
                "out_degree": outflow,
                "imbalance": (inflow - outflow) * reciprocal(graph.degree),
                "balance": balance,
                "balance_mc_error": balance_error,
                "convergence": self.lambda_f * graph.slack(self.lambda2),
                "shock_bound": self.lambda_f * upper,
                "pagerank": _spectrum.pagerank(flows),
            }
        return pd.DataFrame(columns, self.levels)

    def mean_zero_bounds(self) -> pd.DataFrame:
        """Variances and their bounds, for effects with unweighted mean zero.

        Returns
        -------
        DataFrame
            The `variance` and its `mc_error`, the `lower` and `upper` bounds of Theorem S.3, and
            the `global_upper` bound of Theorem S.2.
        """
        with showing():
            variance, error = self._view.variances(np.ones(self.n_nodes), self._algorithm)
        bounds = dict(
            zip(("lower", "upper", "global_upper"), self._view.graph.mean_zero_bounds(self.lambda2))
        )
        return pd.DataFrame({"variance": variance, "mc_error": error} | bounds, self.levels)

    def difference(self, first: Ids, second: Ids) -> pd.DataFrame:
        """How precisely the difference of two effects is known.

        Parameters
        ----------
        first, second : id or list of ids

        Returns
        -------
        DataFrame
            The exact `variance`, and the `lower` and `upper` bounds of Theorem S.1.

        Examples
        --------
        >>> import netreg as nr
        >>> ring = nr.Network.from_formula("edge(a, b)", {"a": [0, 1, 2, 3], "b": [1, 2, 3, 0]})
        >>> ring.difference(0, 1)["variance"].round(6).tolist()
        [0.75]
        """
        i, j = (positions_of(self.levels, self._view.name, ids) for ids in (first, second))
        graph = self._view.graph
        if len(i) != len(j) or (i == j).any() or (graph.component[i] != graph.component[j]).any():
            raise InputError("Each pair must be two different nodes of one component.")
        lower, upper = graph.difference_bounds(i, j, self.lambda2)
        index = pd.MultiIndex.from_arrays(
            [self.levels[k].to_flat_index() for k in (i, j)], names=["first", "second"]
        )
        return pd.DataFrame(
            {"variance": self._view.difference_variances(i, j), "lower": lower, "upper": upper},
            index,
        )

    @cached_property
    def _matches(self) -> MatchMeans:
        data = self._two_way()
        return MatchMeans.of(data, data.endog)

    def identification(self) -> pd.DataFrame:
        """Which models of interaction two-way data can identify (Crippa, 2025, section 3).

        Each condition also needs the nodes involved to differ in productivity.

        Returns
        -------
        DataFrame
            For the additive, Tukey, BLM and seriation models: the `condition` on the graph, whether
            it is `met`, and the `share` of nodes that meet it, also for each side. Those are the
            nodes in the largest component, on a four-cycle, in the largest snowball, and within
            two steps of their whole side.
        """
        table = identification_table(*self._matches.sides, *self._matches.sizes)
        names = [f"share of {term.name}" for term in self._two_way().sides]
        return table.set_axis([*table.columns[:-2], *names], axis=1)

    def snowball(self) -> pd.Series:
        """The focal levels in the largest snowball.

        Returns
        -------
        Series
            The step at which each joins it.
        """
        matches = self._matches
        step = largest_snowball(bipartite(*matches.sides, *matches.sizes), matches.sizes[0])
        return pd.Series(step, self._two_way().focal.levels, name="step")[step >= 0]

    def identified_set(self, cycle: Sequence[Hashable] | None = None) -> Floats:
        """The values of the Tukey interaction that fit one cycle's mean outcomes (Theorem 1).

        A cycle of length 2K leaves at most K − 1. Outcomes are taken as free of noise, and
        covariates are ignored.

        Parameters
        ----------
        cycle : sequence, optional
            Ids in order around it: worker, firm, worker, firm, ... By default, a short one.

        Returns
        -------
        ndarray
        """
        data, matches = self._two_way(), self._matches
        if not data.endog_name:
            raise InputError("The identified set needs an outcome: use the network of a model.")
        edges = (
            find_cycle(*matches.sides) if cycle is None else matches.around(data.sides, list(cycle))
        )
        if edges is None:
            raise InputError("The graph has no cycle, so any value of the interaction fits.")
        if (roots := cycle_roots(matches.outcome[edges])) is None:
            raise InputError(
                "Any value of the interaction fits this cycle: its nodes do not differ."
            )
        return roots

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the largest component, with its `bottleneck`. A large graph shows a sample of its
        links, and a small, dense one is drawn as a matrix.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "single nodes")
        graph, names = self._view.graph, self.levels[self._view.graph.main]
        with showing():
            side = names.isin(self.bottleneck.nodes)
        adjacency = graph.adjacency[graph.main][:, graph.main]
        if len(names) <= MAX_NAMED and adjacency.nnz > 6 * len(names):
            return worded(
                _plots.link_matrix(ax, adjacency, self._view.fiedler[1], side, names), labels
            )
        return worded(
            _plots.mobility_graph(ax, adjacency, self._view.fiedler[1], side, names), labels
        )

    def plot_variances(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each node's exact variance against its first-order approximation.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "single nodes")
        return worded(
            _plots.exact_against_first_order(ax, self._view.graph.degree, self._variances[0]),
            labels,
        )

    def plot_widths(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot how wide the nodes' intervals are, by the exact variance and by its first-order
        approximation, for errors of variance one (Jochmans and Weidner, 2019, Figure 2).

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "single nodes")
        degree, width = self._view.graph.degree, 2 * critical_value(alpha)
        variances = {"exact": self._variances[0][degree > 0], "first order": 1 / degree[degree > 0]}
        widths = {name: width * np.sqrt(variance) for name, variance in variances.items()}
        return worded(
            _plots.cumulative(ax, widths, f"width of the {1 - alpha:.0%} interval", "nodes"), labels
        )

    def cite(self) -> list[str]:
        """The papers to cite for these results.

        Returns
        -------
        list of str
        """
        return papers_for(["jochmans2019"])

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The global measures, the deciles of the local ones, and which inference they support.

        Parameters
        ----------
        labels, digits, rows, notes, disclosure
            As in `Results.summary`. A rule of disclosure masks the quantiles and the bottleneck.

        Returns
        -------
        Summary
        """
        if self._content is None:
            self._content = self._describe()
        return summarize(
            self._content, Style(network_labels(labels), digits, rows, notes), disclosure
        )

    def _describe(self) -> Content:
        facts: dict[str, Any] = {
            "Graph": self._view.description,
            "Nodes": self.n_nodes,
            "Components": self.n_components,
        }
        facts |= {"Nodes in the largest": len(self._view.graph.main), "lambda2": self.lambda2}
        low, high = self.cheeger_bounds[0], self.bottleneck.conductance
        facts["Cheeger constant"] = f"{low:.4g} to {high:.4g}"
        facts["Bottleneck"] = (
            f"{len(self.bottleneck.nodes):,} nodes, tied by weight {self.bottleneck.weight:,.4g}"
        )
        facts |= {"h": self.h, "H": self.H, "tr(L*)/(n - 1)": self.mean_variance, "1/h": 1 / self.h}
        if self._view.collinearity[1] is not None:
            facts["rho"] = self.rho
        if self.directed:
            facts |= {"lambda_f": self.lambda_f, "eta": self.eta, "H_n": self.H_n}
        facts["Algorithm"] = self.algorithm
        nodes = self.nodes
        if self._shocks is not None:
            with suppress(InputError):  # too few cycles to judge
                nodes["trusted"] = self._shocks.reliability["trusted"]
        nodes = nodes[nodes["component"] == 0]
        return network_content(facts, nodes, self._threshold, self._backing(nodes.index))

    def _backing(self, largest: pd.Index) -> Backing:
        """The measures are those of the largest component, whose nodes count by their degrees."""
        try:
            panel, data = self._panel("A rule of disclosure for a network"), self._data
        except InputError as error:
            return Recorded(refusal=str(error))
        more = []
        if self._view.name == data.focal.name:
            degrees = {data.focal.name: self.nodes["degree"].loc[largest]}
            more.append(partial(weighted_levels, ALL_FIGURES, degrees))
        return RowBacking(panel, [(ALL_FIGURES, PackedSample.of(data.sample))], more)

    def __repr__(self) -> str:
        return f"<Network: {self._view.description}, {self.n_nodes:,} nodes>"


def content_if_computed(network: Network) -> Content | None:
    """What `save` keeps of a network: its summary, but only if that costs nothing."""
    return network._content
