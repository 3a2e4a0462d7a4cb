"""Merge a two-way panel for inference: a row for each match of a mover, and one for each firm's
stayers. A stayer's errors move its own effect alone, so a few sums by firm stand for them all."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._sample import Sample
from netreg.inference.leave_out._design import moving_cells, stayer_variances
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.regression._least_squares import mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg._grouping import as_codes, compact, group_mean, group_sum

_MANY = 30_000


def stayer_sums(
    data: CodedRows,
    firm: Ints,
    moving: Bools,
    values: tuple[Floats, Floats],
    centre: float,
    means: Floats,
) -> Floats:
    """By firm, what `MergedStayers` holds from `squares` on.

    `values` are the rows' controls and residuals, `centre` is the mean net outcome, and `means` has
    those of the outcome and of the controls among each firm's stayers.
    """
    absorber, n, (controls, resid) = data.layout.absorber, len(means), values
    weight, at = absorber.cell_sums(np.ones(data.nobs)), np.empty(len(absorber.cells), np.int32)
    at[absorber.cell] = firm
    stays = np.ones(len(weight), bool)
    stays[absorber.cell[moving]] = False
    df = group_sum(absorber.cell, None, len(weight)) - 1
    total = np.where(stays & (df > 0), weight, np.inf)
    left_out = stayer_variances(absorber, data.endog - controls - centre, resid, total)
    of_stayers = weight**2, absorber.cell_sums(resid**2), df, left_out, left_out / weight
    own = [absorber.cell_sums(column) / weight for column in (data.endog, controls)]
    y, x = (
        column - np.where(stays, merged[at], by_match)[absorber.cell]
        for column, merged, by_match in zip((data.endog, controls), means.T, own)
    )
    effect = (stays * (own[0] - own[1] - (means[:, 0] - means[:, 1])[at]))[absorber.cell]
    spread = (a * b for a, b in ((effect, effect), (effect, x), (x, x), (y, y)))
    return np.array(
        [group_sum(at, column * stays, n) for column in of_stayers]
        + [group_sum(firm, absorber.weighted(column), n) for column in spread]
    )


def merged_rows(
    like: CodedRows, movers: Ints, firm: Ints, outcome: Floats, weights: Floats
) -> CodedRows:
    """`movers` has the workers of the first rows, in order, and each later row is a worker."""
    worker = compact(movers, int(movers[-1]) + 1)[0]
    worker = as_codes(np.append(worker, worker[-1] + 1 + np.arange(len(firm) - len(worker))))
    first, second = like.terms
    return replace(
        like,
        endog=outcome,
        exog=np.empty((len(firm), 0)),
        exog_names=(),
        terms=(
            replace(first, codes=worker, levels=pd.RangeIndex(int(worker[-1]) + 1)),
            replace(second, codes=as_codes(firm)),
        ),
        weights=weights,
        time=None,
        sample=Sample(np.ones(len(firm), bool), {}),
        source=replace(like.source, traits=None),
    )


def gains_from_merging(data: CodedRows, level: str) -> bool:
    """Whether there are many rows, and their main terms are those of a plain panel."""
    is_plain = len(data.main_terms) == 2 and all(term.is_intercept for term in data.main_terms)
    return is_plain and level == "match" and data.focal.levels.nlevels == 1 and data.nobs >= _MANY


def with_stayers_merged(settled: Settled) -> Settled:
    """For two sets of intercepts and nothing else."""
    data, layout = settled.data, settled.data.layout
    absorber, (workers, firms), n = layout.absorber, data.sides, data.focal.size
    moving, weight = moving_cells(layout, workers.name), absorber.solver.weights
    worker, firm = absorber.cells.columns[:, 0], absorber.cells.columns[:, 1] - workers.size
    outcome = absorber.cell_sums(data.endog) / weight
    count, mass = (group_sum(firm[~moving], v, n) for v in (None, weight[~moving]))
    means = np.column_stack(
        [group_mean(firm[~moving], outcome[~moving], weight[~moving], n), np.zeros(n)]
    )
    staying, values = np.flatnonzero(count), (np.zeros(data.nobs), settled.fit.resid)
    centre = mean(data.endog, data.weights)
    sums = stayer_sums(data, firms.codes, moving[absorber.cell], values, centre, means)
    rows = merged_rows(
        data,
        worker[moving],
        np.append(firm[moving], staying),
        np.append(outcome[moving], means[staying, 0]),
        np.append(weight[moving], mass[staying]),
    )
    shifts = np.zeros((rows.layout.absorber.cells.size, 1))
    facts = data.sample, settled.error_variance, None, shifts, firms.totals(None), count, mass
    return Settled(rows, fit_rows(rows), False, MergedStayers.of(workers.name, facts, sums))
