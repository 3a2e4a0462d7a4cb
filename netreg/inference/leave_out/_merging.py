"""Merge a two-way panel for inference: a row for each match of a mover, and one for each firm's
stayers. A stayer's errors move its own effect alone, so a few sums by firm stand for them all."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.inference.leave_out._control_noise import ControlNoise, has_controls
from netreg.inference.leave_out._design import moving_cells, set_up, stayer_variances
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.regression._least_squares import mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg.matrices._grouping import as_codes, compact, group_mean, group_sum

_MANY, _MANY_WITH_CONTROLS = 30_000, 300_000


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
    absorber, n, (controls, resid) = data.main_layout.absorber, len(means), values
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
    first, second = like.main_terms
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
    """For two sets of intercepts, with any controls taken as known."""
    return settled.shared("merged", lambda: _merged(settled))


def lightest(settled: Settled, level: str) -> Settled:
    """With the stayers merged, if that pays. Few rows keep their controls' robust errors."""
    data = settled.data
    if settled.merged or (
        has_controls(data, settled.fit) and (settled.joint or data.nobs < _MANY_WITH_CONTROLS)
    ):
        return settled
    return with_stayers_merged(settled) if gains_from_merging(data, level) else settled


def _merged(settled: Settled) -> Settled:
    whole, fit, variance = settled.data, settled.fit, settled.error_variance
    layout, (workers, firms), n = whole.main_layout, whole.sides, whole.focal.size
    absorber, controls = layout.absorber, set_up(whole, fit, joint=False).controls
    moving, weight = moving_cells(layout, workers.name), absorber.solver.weights
    worker, firm = absorber.cells.columns[:, 0], absorber.cells.columns[:, 1] - workers.size
    stays, at = ~moving, firm[~moving]
    count, mass = (group_sum(at, v, n) for v in (None, weight[stays]))
    staying = np.flatnonzero(count)

    def by_firm(by_cell: Floats) -> Floats:
        return group_mean(at, by_cell[stays], weight[stays], n)

    known = np.zeros(whole.nobs) if controls is None else controls
    by_cell = [absorber.cell_sums(column) / weight for column in (whole.endog, known)]
    means = np.column_stack(list(map(by_firm, by_cell)))
    outcome, fitted = (
        np.append(own[moving], merged[staying]) for own, merged in zip(by_cell, means.T)
    )
    values, centre = (known, fit.resid), mean(whole.endog, whole.weights)
    sums = stayer_sums(whole, firms.codes, moving[absorber.cell], values, centre, means)
    rows = merged_rows(
        whole,
        worker[moving],
        np.append(firm[moving], staying),
        outcome - fitted,
        np.append(weight[moving], mass[staying]),
    )
    shifts = np.zeros((rows.layout.absorber.cells.size, 1))
    if controls is not None:
        movers = np.unique(worker[moving])
        shifts = np.sqrt(variance) * np.column_stack(
            [
                np.concatenate(
                    [shift[movers], by_firm(shift[worker])[staying], shift[workers.size :]]
                )
                for shift in ControlNoise(whole, fit).shifts.T
            ]
        )
    facts = (
        whole.sample,
        variance,
        None if controls is None else fitted,
        shifts,
        firms.totals(None),
        count,
        mass,
    )
    return Settled(rows, fit_rows(rows), False, MergedStayers.of(workers.name, facts, sums))
