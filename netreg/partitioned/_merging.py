"""A panel for inference: one row for each match of a mover, and one for each firm's stayers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._errors import unsupported
from netreg._types import Floats
from netreg.design.table._table import UserTable
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.leave_out._merging import merged_rows, stayer_sums
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows, residual_df
from netreg.linalg.matrices._grouping import combine, group_sum
from netreg.partitioned import _graphs, _shard_fit
from netreg.partitioned._census import CensusSample, ShardRows
from netreg.partitioned._reduction import ReducedPanel


def _sums(rows: ShardRows, fit: LeastSquares, centre: float, means: Floats) -> Floats:
    values = _shard_fit.controls(rows, fit), _shard_fit.residuals(rows, fit)
    return stayer_sums(rows.data, rows.firm, rows.moving, values, centre, means)


def _distinct(rows: ShardRows, name: str) -> pd.DataFrame:
    values = rows.data.column(name, name).astype(object)
    first = combine(rows.firm, pd.factorize(values)[0] + 1)[1]
    return pd.DataFrame({"firm": rows.firm[first], "value": values.iloc[first].to_numpy()})


def by_firm(choice: CensusSample, name: str) -> pd.Series:
    (found,) = _graphs.compute(choice.each(_distinct, name, columns=[name]))
    pairs = pd.concat([shard for shard in found if shard is not None]).drop_duplicates()
    if pairs["firm"].duplicated().any():
        firm = choice.census.partitions.formula.effects[1].name
        raise unsupported(f"The column {name!r}, which varies within a {firm},")
    return pairs.sort_values("firm")["value"].infer_objects()


def merged_panel(reduced: ReducedPanel, fit: LeastSquares, columns: Sequence[str] = ()) -> Settled:
    """Its outcome is net of the controls, and its table has these `columns` of the firms."""
    choice, whole, stayers = reduced.choice, reduced.data, reduced.stayers
    movers, staying = choice.census.movers.take(choice.matches), np.flatnonzero(stayers.count)
    firm = np.append((np.cumsum(choice.firms) - 1)[movers.firm], staying)
    means, slopes = (
        np.vstack([movers.means, stayers.means[staying]]),
        np.zeros((1 + len(whole.exog_names), 2)),
    )
    slopes[0, 0], slopes[1 + fit.kept, 1] = 1.0, fit.params
    outcome, controls = np.ascontiguousarray((means @ slopes).T)
    weights = np.append(movers.weight, stayers.weight[staying])
    data = merged_rows(whole, movers.worker, firm, outcome - controls, weights)
    named = {name: by_firm(choice, name).to_numpy()[firm] for name in columns}
    table = UserTable.of(pd.DataFrame(named, pd.RangeIndex(len(firm))))
    data = replace(data, source=replace(data.source, table=table))
    shared = _shard_fit.firm_side(reduced, fit), mean(data.endog, weights), stayers.means @ slopes
    df_resid = residual_df(whole, fit, choice.nobs - reduced.n_merged)[0]
    variance = fit.rss / df_resid if df_resid else np.nan
    shifts = np.zeros((data.layout.absorber.cells.size, 1))
    if len(fit.kept):
        covariates = list((means[:, 1 + fit.kept] - fit.centre).T.copy())
        shifts = data.layout.absorber.absorb(covariates).T @ fit.root * variance**0.5
    rows = group_sum(firm[: len(movers.rows)], movers.rows, whole.focal.size)
    rows += choice.stayer_rows[choice.firms]
    facts = (
        choice.sample,
        variance,
        controls if len(fit.kept) else None,
        shifts,
        rows,
        stayers.count,
        stayers.weight,
    )
    merged = MergedStayers.of(whole.sides[0].name, facts, choice.total(_sums, *shared))
    return Settled(data, fit_rows(data), False, merged)
