"""Least squares on a directed network whose nodes have shocks of their own."""

import numbers
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import InputError, check_integer
from netreg._options import AlgorithmName, CovKwds, CovType, DaskClient
from netreg._progress import showing
from netreg.base._arguments import read_algorithm
from netreg.base._linear_model import LinearModel
from netreg.base._memory_rows import MemoryRows, MoveRows
from netreg.base._rows import Careers, Rows
from netreg.design._dummies import as_covariates
from netreg.design.rows._moves import breaks_before, no_move_within, with_enough_movers
from netreg.design.selection._frequencies import with_repeated_workers
from netreg.inference.node_shocks._sakamoto import check_two_way_flows
from netreg.inference.node_shocks._shock_model import SHOCK_DRAWS, ShockModel, ShockModels
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import group_sum
from netreg.models.network_robust._results import NetworkRobustResults

# Each level of a further term is a dense column of the moves.
_MAX_DUMMIES = 500


@public
class NetworkRobust(LinearModel):
    """Least squares on a directed network whose nodes have shocks of their own (Sakamoto, 2025).

    The formula is an edge list, ``y ~ x + edge(origin, destination)``, or a panel,
    ``y ~ x + fe(worker) + fe(firm)``, whose moves between consecutive spells become the edges.
    A panel needs `time`. Either way the model's rows are the edges, and it keeps the largest
    connected set by default.

    Parameters
    ----------
    endog, exog, **kwargs
        As in `Model`.
    min_movers : int
        First drop the nodes with fewer distinct movers (or edges) than this.
    max_gap : int, optional
        The most periods for which a worker may be unseen between two spells, if the change is to
        count as a move. With 0, the two must follow each other directly. The default is any number.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"y": [1, 2, 3], "worker": 0, "firm": ["a", "b", "a"], "year": [1, 2, 3]}
    >>> model = nr.network_robust("y ~ fe(worker) + fe(firm)", df, time="year")
    >>> model.edges[["origin", "destination"]].to_numpy().tolist()
    [['a', 'b'], ['b', 'a']]
    """

    default_sample = "connected"
    _takes_partitions = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        min_movers: int = 1,
        max_gap: int | None = None,
        **kwargs: Any,
    ) -> None:
        check_integer("min_movers", min_movers, 0)
        if max_gap is not None:
            check_integer("max_gap", max_gap, 0)
        self.min_movers, self._max_gap = min_movers, max_gap
        self._careers: Careers | None = None
        super().__init__(endog, exog, **kwargs)

    def _select(self, rows: Rows, sample: str) -> Rows:
        if rows.is_held and sum(term.size for term in rows.data.terms[2:]) <= _MAX_DUMMIES:
            data, dummies = as_covariates(rows.data)
            rows = MemoryRows(data, dummies=dummies) if dummies else rows
        specs = rows.formula.effects
        if len(specs) == 2 and all(spec.slope is None and not spec.is_edge for spec in specs):
            if rows.is_held:
                rows = rows.replaced(with_repeated_workers(rows.data))
            self._careers = rows.careers()
            moves, edges = self._careers.moves, self._careers.moves.edges
            if self._max_gap is not None:
                breaks = breaks_before(rows.held("max_gap"), moves.spell)[moves.destinations(edges)]
                if not (direct := breaks <= self._max_gap).any():
                    raise no_move_within(self._max_gap)
                edges = edges.narrowed({"break longer than max_gap": direct})
            rows = MoveRows(edges, self._careers, rows)
        elif len(specs) > 1 or not specs[0].is_edge:
            raise InputError(
                "NetworkRobust takes one edge() term and covariates, or else fe(worker) + fe(firm) "
                f"with covariates and further terms such as fe(year), of up to {_MAX_DUMMIES:,} "
                "levels in all. Write any other effects as covariates, such as C(year):C(region)."
            )
        elif self._max_gap is not None:
            raise InputError("max_gap is for a panel. An edge list has no spells, and no breaks.")
        if self.min_movers > 1:
            data, careers = rows.data, self._careers
            mover = np.arange(data.nobs) if careers is None else careers.moves.workers(data)
            enough = with_enough_movers(data, mover, self.min_movers)
            rows = rows.replaced(data.narrowed({"too few movers": enough}))
        rows = rows.select(sample)
        nodes = rows.data.focal
        check_two_way_flows(*(group_sum(end, None, nodes.size) for end in nodes.ends))
        return rows

    @property
    def edges(self) -> pd.DataFrame:
        """The `origin`, `destination` and `outcome` of each edge; for a panel, its `mover` too."""
        data, (origin, destination) = self._rows.data, self._rows.data.focal.ends
        columns = {
            "origin": data.focal.levels[origin],
            "destination": data.focal.levels[destination],
        }
        if self._careers is not None:
            moves = self._careers.moves
            columns["mover"] = moves.panel.sides[0].levels[moves.workers(data)]
        return pd.DataFrame(columns | {"outcome": data.endog.copy()}).set_axis(self.index)

    def fit(
        self,
        cov_type: CovType | Literal["dyadic"] = "dyadic",
        cov_kwds: CovKwds | None = None,
        use_t: bool | None = None,
        *,
        threshold: float = 0.2,
        shock_ratio: float | Literal["estimate"] = 1.0,
        pair_shocks: bool = False,
        algorithm: AlgorithmName = "auto",
        draws: int = SHOCK_DRAWS,
        seed: int = 0,
        client: DaskClient | None = None,
        progress: bool | None = None,
    ) -> NetworkRobustResults:
        """Estimate the effects and the coefficients.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            For the coefficients. ``"dyadic"`` allows for any dependence between edges that share a
            node. The types of `TWFE.fit` work too.
        threshold : float
            τ̂ is estimated at nodes whose balance cᵢ exceeds this.
        shock_ratio : float or "estimate"
            A node's shock enters its inflows this many times as strongly as its outflows
            (Appendix C). It cannot be −1.
        pair_shocks : bool
            Whether also to allow for a shock shared by the edges of each pair of nodes.
        algorithm, draws, seed
            How the balances and the responses to shocks are computed, when first needed.
        client : distributed.Client, optional
            Run the random draws as Dask tasks. The answer is the same.
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        NetworkRobustResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(4000, 40, move_rate=0.3, node_shock_sd=0.05)
        >>> res = nr.network_robust("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.error_variances.index)
        ['node', 'edge']
        """
        if not isinstance(threshold, numbers.Real) or not 0 <= threshold < 1:
            raise InputError(f"threshold must be at least 0 and below 1; got {threshold!r}.")
        if shock_ratio != "estimate" and not (
            isinstance(shock_ratio, numbers.Real) and 0 < abs(float(shock_ratio) + 1) < np.inf
        ):
            raise InputError(
                f"shock_ratio must be 'estimate' or a number other than -1, at which a shock moves "
                f"the edges exactly as an effect does; got {shock_ratio!r}."
            )
        random = {"algorithm": algorithm, "draws": draws, "seed": seed, "client": client}
        data, chosen = (
            self._rows.data,
            read_algorithm(random, Algorithm(executor=self._rows.executor)),
        )
        with showing(progress):
            fit, covariance, options = self._estimate(cov_type, cov_kwds, use_t, dyadic=True)
        make = partial(
            ShockModel,
            EdgeSystem(data, fit),
            None if self._careers is None else self._careers.moves.links(data),
            threshold=max(threshold, 1e-9),
            ratio=None if shock_ratio == "estimate" else float(shock_ratio),
            pair_shocks=pair_shocks,
        )
        shocks = ShockModels(make, chosen)
        shocks.default.warn_of_drift()
        return NetworkRobustResults(self, fit, covariance, options, shocks, self._careers)
