"""A panel for inference: one row for each match of a mover, and one for each firm's stayers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._errors import unsupported
from netreg._types import Floats
from netreg.design._sample import Sample
from netreg.design._table import UserTable
from netreg.inference.leave_out._design import stayer_variances
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows, residual_df
from netreg.linalg._grouping import as_codes, combine, compact, group_sum
from netreg.partitioned import _graphs, _shard_fit
from netreg.partitioned._census import CensusSample, ShardRows
from netreg.partitioned._reduction import ReducedPanel


def _sums(rows: ShardRows, fit: LeastSquares, centre: float, means: Floats) -> Floats:
    """By firm: what `MergedStayers` holds from `squares` on. `means` are those of its stayers'
    outcomes and controls."""
    data, absorber, n = rows.data, rows.data.layout.absorber, rows.n_firms
    controls, resid = _shard_fit.controls(rows, fit), _shard_fit.residuals(rows, fit)
    weight, firm = absorber.cell_sums(np.ones(data.nobs)), np.empty(len(absorber.cells), np.int32)
    firm[absorber.cell] = rows.firm
    stays = np.ones(len(weight), bool)
    stays[absorber.cell[rows.moving]] = False
    df = group_sum(absorber.cell, None, len(weight)) - 1
    total = np.where(stays & (df > 0), weight, np.inf)
    left_out = stayer_variances(absorber, data.endog - controls - centre, resid, total)
    of_stayers = weight**2, absorber.cell_sums(resid**2), df, left_out, left_out / weight
    own = [absorber.cell_sums(values) / weight for values in (data.endog, controls)]
    y, x = (
        values - np.where(stays, merged[firm], by_match)[absorber.cell]
        for values, merged, by_match in zip((data.endog, controls), means.T, own)
    )
    effect = (stays * (own[0] - own[1] - (means[:, 0] - means[:, 1])[firm]))[absorber.cell]
    spread = effect**2, effect * x, x**2, y**2
    return np.array(
        [group_sum(firm, values * stays, n) for values in of_stayers]
        + [group_sum(rows.firm, absorber.weighted(values), n) for values in spread]
    )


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
    worker = compact(movers.worker, len(choice.workers))[0]
    worker = as_codes(np.append(worker, reduced.n_movers + np.arange(len(staying))))
    firm = as_codes(np.append((np.cumsum(choice.firms) - 1)[movers.firm], staying))
    slopes = np.zeros((1 + len(whole.exog_names), 2))
    slopes[0, 0], slopes[1 + fit.kept, 1] = 1.0, fit.params
    outcome, controls = (np.vstack([movers.means, stayers.means[staying]]) @ slopes).T
    n, weights = len(firm), np.append(movers.weight, stayers.weight[staying])
    table = {name: by_firm(choice, name).to_numpy()[firm] for name in columns}
    first, second = whole.terms
    data = replace(
        whole,
        endog=outcome - controls,
        exog=np.empty((n, 0)),
        exog_names=(),
        terms=(
            replace(first, codes=worker, levels=pd.RangeIndex(int(worker[-1]) + 1)),
            replace(second, codes=firm),
        ),
        weights=weights,
        sample=Sample(np.ones(n, bool), {}),
        source=replace(
            whole.source, table=UserTable.of(pd.DataFrame(table, pd.RangeIndex(n))), traits=None
        ),
    )
    shared = _shard_fit.firm_side(reduced, fit), mean(data.endog, weights), stayers.means @ slopes
    sums = choice.total(_sums, *shared)
    df_resid = residual_df(whole, fit, choice.nobs - reduced.n_merged)[0]
    variance = fit.rss / df_resid if df_resid else np.nan
    covariates = np.vstack([movers.means, stayers.means[staying]])[:, 1 + fit.kept] - fit.centre
    shifts = np.zeros((data.layout.absorber.cells.size, 1))
    if len(fit.kept):
        shifts = data.layout.absorber.absorb(list(covariates.T.copy())).T @ fit.root * variance**0.5
    labels = f"var({first.name})", f"cov({first.name}, xb)", "var(xb)", "var(y)"
    rows = choice.stayer_rows[choice.firms] + group_sum(
        firm[: len(movers.rows)], movers.rows, second.size
    )
    merged = MergedStayers(
        choice.sample,
        variance,
        np.ascontiguousarray(controls) if len(fit.kept) else None,
        shifts,
        rows,
        stayers.count,
        stayers.weight,
        squares=sums[0],
        rss=sums[1],
        df=sums[2],
        left_out=sums[3],
        left_out_by_weight=sums[4],
        spread=dict(zip(labels, sums[5:])),
    )
    return Settled(data, fit_rows(data), False, merged)
