"""Standard errors for a table with many groups.

A figure's own matrix takes several solves, which is too much for thousands of figures. Simulation
serves them all at once. It draws errors from the variance model, and applies the formula of
`_figures` to the plug-in estimate, with δ the change in θ̂ that one draw causes:

    4 E(θ̂'Aδ)² − 2 E(δ₁'Aδ₂)².

That leaves out the noise of the correction. So each variance is multiplied by the ratio of the
leave-out variance to the simulated one, for the same row in the whole sample, if that exceeds one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from netreg._errors import warn
from netreg._quantities import Kind
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._estimates import Estimates, padded
from netreg.inference.leave_out._moments import FormTable, MomentBuilder, SecondMoment
from netreg.inference.leave_out_se._figures import (
    Figure,
    FormFigure,
    Sampling,
    bounded_variance,
)
from netreg.inference.leave_out_se._inference import FormInference, StayerCheck, figures_of_row
from netreg.linalg._algorithm import SIMULATED_BATCHES
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans


def _simulated_variances(
    sampling: Sampling, moments: dict[Any, SecondMoment], rows: list[dict[Any, Floats]]
) -> list[Floats]:
    """The variances of the plug-in figures of each row, which is given by its slopes."""
    design, threads = sampling.design, sampling.threads
    units, errors = sampling.units, sampling.errors
    size, keys = len(design.theta), {key for row in rows for key in row}

    def by_row(changes: dict[Any, Floats]) -> list[Floats]:
        return [
            np.sum([s[:, None] * changes[key] for key, s in row.items()], axis=0) for row in rows
        ]

    def linear(delta: Floats) -> dict[Any, Floats]:
        theta = np.repeat(2 * design.theta[:, None], delta.shape[1], axis=1)
        return {key: moments[key].form.evaluate(theta, delta)[1] for key in keys}

    def one_batch(batch: int) -> list[Floats]:
        words = sign_words(sampling.algorithm.rng(Stream.GROUP_ERRORS, batch), errors.root.shape[1])
        delta = padded(units.coefficients(signed_product(errors.root, words)), size)
        other = np.roll(delta, 1, axis=1)
        quadratic = {key: moments[key].form.evaluate(delta, other)[1] for key in keys}
        terms = zip(by_row(linear(delta)), by_row(quadratic))
        return [np.mean(np.square(both), axis=2) for both in terms]

    def of_controls(changes: Floats) -> list[Floats]:
        assert design.subtracted is not None
        noise = design.subtracted.noise
        outcomes = noise.outcomes(changes, design.data.absorbs_intercept)
        found = linear(padded(units.coefficients(outcomes), size))
        for key in keys:
            if (weights := moments[key].of_stayers[0]) is not None:
                found[key] -= 2 * weights @ (noise.with_stayers[0] @ changes)
        return by_row(found)

    batches = range(max(SIMULATED_BATCHES, len(sampling.algorithm.batches)))
    drawn = parallel_map(one_batch, batches, "Errors", threads)
    means = [np.mean(own, axis=0) for own in zip(*drawn)]
    variances = [bounded_variance(first, 2 * second) for first, second in means]
    if design.subtracted is not None:
        noise = design.subtracted.noise
        for span in spans(noise.inverse.root.shape[1], WIDTH):
            factors = map(of_controls, noise.factors(span, units, errors))
            for variance, first, second in zip(variances, *factors):
                variance += np.maximum(np.sum(first * second, axis=1), 0)
    if design.panel is not None and design.is_merged and design.level != "worker":
        terms = sampling.stayer_terms.of_slopes(1 / design.panel.stayers.weight, 0.0, 1.0, 0.0)
        for variance, row in zip(variances, rows):
            for key, slope in row.items():
                if (weights := moments[key].of_stayers[0]) is not None:
                    first, second, third = (weights.power(2) @ own for own in terms)
                    variance += slope**2 * (bounded_variance(first, second) + third)
    return variances


def _by_simulation(sampling: Sampling, table: FormTable, estimates: Estimates) -> list[Floats]:
    builder, design = MomentBuilder(sampling.design), sampling.design
    parts = [
        part
        for part in builder.parts().of_effects
        if not design.has_focal_only or {part.first, part.second} == {design.data.focal.name}
    ]
    whole = {part.quantity: builder.within(part, builder.everyone) for part in parts}
    rows = [row for row in table.rows if row.has_error]
    slopes = [estimates.slopes(row) for row in rows]
    slopes += [{quantity: np.ones(1)} for quantity in whole]
    variances = _simulated_variances(sampling, table.moments | whole, slopes)

    figures = [FormFigure(q, 0.0, 0.0, sampling, [(m, 0, 1.0)], False) for q, m in whole.items()]
    FormInference(figures, sampling).prepare(Figure.limit)
    factors = {
        figure.quantity: max(figure.limit().variance / max(simulated[0], 1e-300), 1.0)
        for figure, simulated in zip(figures, variances[len(rows) :])
    }
    found = []
    for row, variance in zip(rows, variances):
        like = replace(row.quantity, kind=Kind.COVARIANCE) if row.over else row.quantity
        factor = 1.0 if row.between else factors.get(like, 1.0)
        found.append(np.sqrt(factor * variance + estimates.mc_error(row) ** 2))
    return found


def errors_by_row(
    sampling: Sampling, table: FormTable, estimates: Estimates, simulated: bool, check: StayerCheck
) -> list[Floats]:
    """The standard errors of each row's figures, which are NaN where a figure has none."""
    rows = [row for row in table.rows if row.has_error]
    if sampling.design.fits_exactly:
        warn("The standard errors are NaN, because the fit has no residuals.")
        found = [np.full(1, np.nan)] * len(rows)
    elif simulated:
        found = _by_simulation(sampling, table, estimates)
    else:
        figures = [figures_of_row(row, table, estimates, sampling) for row in rows]
        FormInference([f for own in figures for f in own], sampling).prepare(Figure.limit)
        found = [np.sqrt([figure.limit().variance for figure in own]) for own in figures]
    errors, known = [], iter(found)
    for row in table.rows:
        values = estimates.of_row(row)[:, 2]
        errors.append(
            np.where(np.isfinite(values), next(known) if row.has_error else np.nan, np.nan)
        )
        if not row.between and np.isfinite(errors[-1]).any():
            check(sampling, row.quantity, float(np.nanmedian(errors[-1])))
    return errors
