"""Each row's estimated effects, and the two sources of their noise.

A stayer's effect is its mean net outcome m, less its firm's effect. The errors in m move no other
effect. So on a match panel, the effects are written as

    readings @ θ̂ + m,

with readings that take only the firm's effect from a unit of stayers. The first part gets its noise
from the movers, through the design. The second has an independent error for each stayer, whose
terms are plain sums.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.inference.leave_out._controls import control_sums
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._match_panel import PanelMatches
from netreg.inference.leave_out._moments import MomentBuilder
from netreg.inference.leave_out._sample import Refit
from netreg.inference.leave_out._table import FITTED
from netreg.inference.leave_out_se._variance_model import Variances
from netreg.inference.regression._least_squares import mean
from netreg.inference.regression._normalization import Normalization
from netreg.linalg.matrices._grouping import compact, group_mean, group_sum


class StayerMeans:
    """The part m of the effects of stayers, whose `rows` are some of those of a `refit`.

    Attributes
    ----------
    rows, stayer
        The stayers' rows, and the stayer of each.
    net
        For those rows, the centred outcome less any fitted controls.
    weight, unit
        By stayer: its total weight W, and its unit.
    term
        The place of the workers' effects among the regressors.
    """

    def __init__(self, refit: Refit, rows: Ints, unit: Ints, term: int) -> None:
        data, workers = refit.data, refit.data.sides[0]
        self._refit, self.rows, self.term = refit, rows, term
        self.stayer, used = compact(workers.codes[rows], workers.size)
        self._weights = np.ones(len(rows)) if data.weights is None else data.weights[rows]
        self.weight = group_sum(self.stayer, self._weights, len(used))
        self.unit = np.empty(len(used), np.int32)
        self.unit[self.stayer] = unit[rows]
        net = refit.net_outcome()
        self.net = net[rows] - mean(net, data.weights)

    def _mean(self, values: Floats) -> Floats:
        return group_mean(self.stayer, values, self._weights, len(self.weight))[self.stayer]

    def deviations(self) -> Floats:
        """For the stayers' rows, m less its mean in the unit."""
        net, unit = self.net, self.unit[self.stayer]
        return self._mean(net) - group_mean(unit, net, self._weights, int(unit.max()) + 1)[unit]

    def members(self, weights: Floats) -> sparse.csc_array:
        """Stayers × all the rows, with the `weights` of each stayer's rows."""
        starts = np.zeros(len(weights) + 1, np.int32)
        starts[self.rows + 1] = 1
        parts = weights[self.rows], self.stayer, np.cumsum(starts, out=starts)
        return sparse.csc_array(parts, (len(self.weight), len(weights)))

    @cached_property
    def errors(self) -> Floats:
        """For the stayers' rows: the vector whose products with an outcome sum to an estimate of
        the covariance of its mean with m. It leaves out the rows one by one, as `EachStayer`
        does."""
        share = self._weights / self.weight[self.stayer]
        factor = np.divide(share**2, 1 - share, out=np.zeros(len(share)), where=share < 1)
        return factor * (self.net - self._mean(self.net))

    def modelled(self, variances: Variances) -> Floats:
        """The variance of each m under the model of the errors."""
        squares = group_sum(self.stayer, self._weights**2, len(self.weight))
        by_row, by_weight, of_match = variances.of_stayers[:, self.unit]
        return (by_row * self.weight + by_weight * squares) / self.weight**2 + of_match

    @cached_property
    def _controls(self) -> sparse.csr_array:
        """The weighted sums of the controls for each stayer, and last for all the movers."""
        data, size = self._refit.data, len(self.weight)
        group = np.full(data.nobs, size, np.int32)
        group[self.rows] = self.stayer
        return control_sums(data, self._refit.fit, group, size + 1, data.weights)

    def of_controls(self, slopes: Floats) -> Floats | float:
        """The derivatives in subtracted controls of figures with these `slopes` in each m."""
        if self._refit.controls is None:
            return 0.0
        data, sums = self._refit.data, self._controls
        centre = sums.sum(axis=0) / (data.nobs if data.weights is None else data.weights.sum())
        return np.outer(centre, slopes.sum(axis=0)) - sums[:-1].T @ (slopes / self.weight[:, None])


class RowEffects:
    """The effects of the terms `names`, for the rows of the `refit` that lies behind a design.

    Attributes
    ----------
    values : (rows, terms)
    unit, design_unit : (rows,)
        The row of the readings that each row has, and its unit of the design.
    readings, fitted
        Those of the terms, and that of the fitted values. All are without the stayers' m.
    stayers
        None unless the design is a match panel, and the workers' effects are among the terms.
    """

    def __init__(self, design: LeaveOutDesign, refit: Refit, names: Sequence[str]) -> None:
        data, observations = design.data, design.observations
        builder = MomentBuilder(design, [n for n in names if data.term(n) not in data.main_terms])
        self.readings, self.fitted = list(map(builder.reading, names)), builder.reading(FITTED)
        self.unit: Ints = np.arange(refit.data.nobs, dtype=np.int32)
        if design.is_merged:
            self.unit = PanelMatches(refit.data).units(merged=True)
        self.design_unit = observations.of_units(np.arange(data.nobs, dtype=np.int32))[self.unit]
        effects = Normalization(data).effects(design.fit)
        by_unit = [effects[data.layout.columns[n]][data.term(n).codes] for n in names]
        self.values = np.column_stack([own[self.design_unit] for own in by_unit])
        self.stayers: StayerMeans | None = None
        if not design.n_stayers:
            return
        stays, worker = np.arange(data.nobs) >= data.nobs - design.n_stayers, data.sides[0].name
        of_stayers = sparse.diags_array(1.0 * observations.of_units(stays)) @ self.fitted
        self.fitted = sparse.csr_array(self.fitted - of_stayers)
        if worker in names:
            at = list(names).index(worker)
            self.readings[at] = sparse.csr_array(self.readings[at] - of_stayers)
            rows = np.flatnonzero(stays[self.design_unit])
            self.stayers = StayerMeans(refit, rows, self.design_unit, at)
            self.values[self.stayers.rows, at] += self.stayers.deviations()
