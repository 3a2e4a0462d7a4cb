"""Standard errors, intervals and diagnostics for the rows of a table (KSS, sections 5 to 7)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError, warn
from netreg._progress import step
from netreg._quantities import CONTROLS, Quantity
from netreg._types import Floats
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Estimates
from netreg.inference.leave_out._moments import FormTable
from netreg.inference.leave_out._table import TableRow
from netreg.inference.leave_out_se._figures import Figure, FormFigure, Order, Sampling
from netreg.inference.leave_out_se._intervals import Limit
from netreg.inference.leave_out_se._sampled_workers import SampledWorkers
from netreg.inference.leave_out_se._split_sample import no_split_share
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map

# The share of the variance, and the curvature, beyond which standard errors are a quarter too
# large.
_MOSTLY_NOISE, _CURVED = 0.15, 2.0


def figures_of_row(
    row: TableRow, table: FormTable, estimates: Estimates, sampling: Sampling, split: bool = False
) -> list[FormFigure]:
    """One for each of the row's groups."""
    values, errors = estimates.of_row(row)[:, 2], estimates.mc_error(row)
    slopes, size = estimates.slopes(row), len(sampling.design.theta) - 1
    is_form = row.over is None and all(table.moments[m].form.is_quadratic_in(size) for m in slopes)
    level = None if table.theta is None else sampling.design.fit.level
    return [
        FormFigure(
            row.quantity,
            values[at],
            errors[at],
            sampling,
            [(table.moments[key], at, slope[at]) for key, slope in slopes.items()],
            is_form,
            level,
            split,
        )
        for at in range(len(values))
    ]


# It warns if a figure with this standard error is biased by errors that stayers' effects absorb.
StayerCheck: TypeAlias = Callable[[Sampling, Quantity, float], None]


def _warn_about(figures: Sequence[Figure], text: str) -> None:
    rows = [figure.quantity.label for figure in figures]
    warn(Doubt(f"{', '.join(rows)}: {text}", rows))


class FormInference:
    """Inference on some figures. Each piece of work is done when it is first needed, and once.

    Parameters
    ----------
    figures
    sampling
        That of the figures, if they are leave-out forms on a design.
    doubts_errors
        Whether the figures' cautions come with the standard errors, as well as with the intervals.
    """

    def __init__(
        self,
        figures: Sequence[Figure],
        sampling: Sampling | None = None,
        doubts_errors: bool = False,
    ) -> None:
        self.figures, self._sampling, self._doubts_errors = figures, sampling, doubts_errors

    @classmethod
    def of(
        cls,
        design: LeaveOutDesign,
        table: FormTable,
        estimates: Estimates,
        algorithm: Algorithm,
        check: StayerCheck | None = None,
        split: Quantity | None = None,
        sampled: bool = False,
    ) -> "FormInference":
        """For the rows of a table that have an estimate. The row `split` takes Lemma 5.

        If the workers are `sampled` from a population, the errors are about that population.
        """
        sampling = Sampling(design, algorithm.for_many_solves(), table.extra)
        if split is not None:
            sampling.splits  # noqa: B018 - so that a design without paths is refused at once
        figures = []
        for row in (row for row in table.rows if row.has_error):
            if all(np.isfinite(estimates.values[key][:, 2]).any() for key in row.moments):
                figures += figures_of_row(row, table, estimates, sampling, row.quantity == split)
        if sampled:
            used = dict.fromkeys(moment for figure in figures for moment, _, _ in figure.parts)
            workers = SampledWorkers(sampling, list(used))
            for figure in figures:
                figure.of_sampling = partial(workers.variance, figure.parts)
        for figure in figures:
            if check is not None and figure.is_form:
                figure.caution = partial(check, sampling, figure.quantity)
        return cls(figures, sampling)

    @property
    def sampling(self) -> Sampling:
        if self._sampling is None:
            raise InputError(
                "These diagnostics exist only for the leave-out figures of TWFE in one outcome."
            )
        return self._sampling

    @property
    def forms(self) -> list[FormFigure]:
        """The figures that are quadratic forms."""
        return [f for f in self.figures if isinstance(f, FormFigure) and f.is_form]

    @step("Standard errors")
    def prepare(self, task: Callable[[Figure], object]) -> None:
        """Run a task for each figure, on all cores if they fit in memory, after what they share."""
        own = [f for f in self.figures if isinstance(f, FormFigure) and np.isfinite(f.estimate)]
        if not own:
            return
        sampling, threads = self.sampling, self.sampling.threads
        if any(figure.split for figure in own):  # which may warn, and so run in turn
            return
        with one_blas_thread:
            _ = sampling.errors.transposed, sampling.units.leave_out, sampling.probes
            singles = list(dict.fromkeys(part[:2] for figure in own for part in figure.parts))
            parallel_map(lambda single: sampling.single(*single), singles, threads=threads)
            if own[0].of_sampling is not None:
                own[0].of_sampling()
            parallel_map(task, own, "Standard errors", threads)

    def _limits(self, q: Order) -> list[Limit]:
        limits = [figure.limit(q) for figure in self.figures]
        # An estimate that is NaN has had its own warning.
        known = [(f, limit) for f, limit in zip(self.figures, limits) if np.isfinite(f.estimate)]
        if lacking := [f for f, limit in known if limit.is_degenerate]:
            _warn_about(
                lacking,
                "the standard error is NaN, because nothing in the estimate is random. Either the "
                "fit has no residuals, or there is only one connected set.",
            )
        return limits

    def _give_cautions(self, limits: Sequence[Limit]) -> None:
        for figure, limit in zip(self.figures, limits):
            if figure.caution is not None:
                figure.caution(limit.error)

    def _series(self, values: Sequence[float], name: str) -> pd.Series:
        return pd.Series(values, [figure.quantity.label for figure in self.figures], float, name)

    def standard_errors(self) -> pd.Series:
        self.prepare(_is_far_from_normal)
        limits = self._limits(0)
        if self._doubts_errors:
            self._give_cautions(limits)
        if far := list(filter(_is_far_from_normal, self.figures)):
            _warn_about(
                far,
                "the noise lies mostly in one direction, as at a bottleneck, "
                "so the estimate is far from normal and its error can be a third too large. Report "
                "conf_int(), which allows for that.",
            )
        return self._series([limit.error for limit in limits], "bse")

    def probe_errors(self) -> pd.Series:
        """The standard deviation that random probes add to each standard error."""
        self.prepare(Figure.limit)
        limits = [figure.limit(0) for figure in self.figures]
        return self._series([at.probe_error / (2 * at.error) for at in limits], "bse_mc_error")

    def bounds(self, alpha: float, q: Order) -> pd.DataFrame:
        self.prepare(lambda figure: figure.limit(q))
        limits = self._limits(q)
        if narrow := [figure for figure in self.forms if _is_beyond_model(figure, q)]:
            _warn_about(
                narrow,
                "the interval may be too narrow. It leans on a few levels so "
                "small that they take the variance of larger ones, which are less noisy. Drop "
                "them.",
            )
        self._give_cautions(limits)
        bounds = [
            at.interval(f.estimate, alpha, q == "auto") for f, at in zip(self.figures, limits)
        ]
        labels = [figure.quantity.label for figure in self.figures]
        table = pd.DataFrame(bounds, labels, ["lower", "upper"], float)
        table.loc[[figure.is_upper_bound for figure in self.figures], "lower"] = -np.inf
        return table

    def diagnostics(self) -> pd.DataFrame:
        """The statistics of Table IV."""
        sampling, rows = self.sampling, {}
        units, n_stayers = sampling.units, sampling.design.n_stayers
        shared = {"max_leverage": units.hat[units.clusters.diagonal[: units.n - n_stayers]].max()}
        shared["no_split_share"] = no_split_share(sampling.design)
        for figure in self.forms:
            spectrum, leading = figure.spectrum, figure.spectrum.leading(3)
            found = {
                "q": len(spectrum.weak.values),
                "sum_squared_eigenvalues": spectrum.sum_of_squares,
            }
            found |= {f"eigenvalue_share_{k}": share for k, share in enumerate(leading.shares, 1)}
            for k, vector in enumerate(leading.vectors.T[:2], 1):
                found[f"lindeberg_{k}"] = _largest_square(sampling.design, vector)
                found[f"curvature_{k}"] = figure.limit(k).curvature
            rows[figure.quantity.label] = found | shared
        return pd.DataFrame.from_dict(rows, "index")

    def jackknife(self) -> dict[str, float]:
        return {figure.quantity.label: figure.jackknife() for figure in self.forms}


def _largest_square(design: LeaveOutDesign, vector: Floats) -> float:
    """The Lindeberg statistic. The rows behind a unit of stayers share its square by weight."""
    squares = vector**2
    if design.panel is not None and design.n_stayers:
        last = slice(-design.n_stayers, None)
        squares[last] *= design.panel.row_weight[last] / design.weights[last]
    return float(squares.max())


def _is_far_from_normal(figure: Figure) -> bool:
    limit = figure.limit(0)
    if not (isinstance(figure, FormFigure) and figure.is_form) or CONTROLS in figure.quantity.terms:
        return False
    if not limit.quadratic > _MOSTLY_NOISE * limit.variance > 0:
        return False
    weak = figure.spectrum.weak.first(1)
    if not (weak.shares > 0.5).any():
        return False
    return figure.limit("auto" if len(figure.spectrum.weak.values) == 1 else 1).curvature > _CURVED


def _is_beyond_model(figure: FormFigure, q: Order) -> bool:
    """Whether the weakest direction lies mostly on levels beyond the variance model's reach."""
    sampling = figure.sampling
    if sampling.design.has_free_covariance or not len(figure.limit(q).b):
        return False
    weakest = (figure.spectrum.weak if q == "auto" else figure.spectrum.leading(q)).vectors[:, 0]
    beyond = sampling.variances.facts.log_size < sampling.variances.smallest_reached
    return bool(np.sum(weakest[beyond] ** 2) > 0.3)
