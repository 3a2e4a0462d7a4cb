"""The plug-in, homoskedastic and leave-out variance decomposition (KSS, sections 1 to 3)."""

from dataclasses import dataclass, field

import numpy as np

from netreg._errors import InputError, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._sample import Sample
from netreg.design._selection import matches_of, select
from netreg.inference.leave_out._bias import Bias, Noise, Saturated, exact_bias, random_bias
from netreg.inference.leave_out._design import LeaveOutDesign, LeftOutUnits, set_up, units_of
from netreg.inference.leave_out._forms import Border, QuadraticForm
from netreg.inference.leave_out._parts import FormBuilder, VariancePart, VarianceParts
from netreg.inference.leave_out._table import EstimateTable, deviations
from netreg.inference.regression._least_squares import LeastSquares, variance
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._normalization import null_direction
from netreg.inference.regression._rank import effects_rank
from netreg.linalg._lanes import WIDTH
from netreg.linalg._projection import Algorithm
from netreg.linalg._solver import Solver

COLUMNS = ("plugin", "homoskedastic", "leave_out")
MAX_DRAWS = 20_000
# Enough batches to trust their spread, before it decides how many more are needed.
_PILOT_BATCHES = 8
# Where memory matters, what is cheap to rebuild is not held: beyond the first number of rows, the
# factorization of the unpruned sample, and beyond the second, the pruned copy of the rows.
_RELEASE_ABOVE, _KEEP_UP_TO = 1_000_000, 5_000_000


@dataclass(frozen=True)
class DecompositionOptions:
    level: str
    by_level: bool
    joint: bool
    algorithm: Algorithm
    rtol: float | None = None


@dataclass(frozen=True)
class Statistics:
    """All that the table needs of the data, once rows have been reduced to cells.

    `more_bias` has Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ over any rows that the solver does not see.
    """

    parts: VarianceParts
    plugin: dict[VariancePart, float]
    forms: dict[VariancePart, QuadraticForm]
    resid_variance: float
    total_variance: float
    error_variance: float
    estimable: tuple[str, ...] | None = None
    more_bias: dict[VariancePart, tuple[float, float]] = field(default_factory=dict)

    def table(self, bias: Bias) -> EstimateTable:
        def column(amounts: dict[VariancePart, float]) -> dict[str, float]:
            return self.parts.column(self.plugin, amounts, self.resid_variance, self.total_variance)

        def corrected(amounts: Floats, only: tuple[str, ...] | None) -> dict[str, float]:
            known = dict(zip(self.forms, amounts))
            if only is not None:
                known |= {p: np.nan for p in self.plugin if not {p.first, p.second} <= set(only)}
            return column(known)

        more = np.array([self.more_bias.get(part, (0.0, 0.0)) for part in self.forms]).T
        homoskedastic = (bias.homoskedastic + more[0]) * self.error_variance
        points = zip(deviations(homoskedastic), deviations(bias.leave_out + more[1]))
        batches = [
            (column({}), corrected(a, None), corrected(b, self.estimable)) for a, b in points
        ]
        n = len(bias.leave_out)
        return EstimateTable.of_batches(batches, COLUMNS, 0 if n == 1 else n * WIDTH)

    def relative_error(self, table: EstimateTable) -> float:
        """The largest error against its own variance; for a covariance, against the two's mean."""
        value, error = (dict(zip(table.rows, a[:, -1])) for a in (table.values, table.errors))
        ratios = [0.0]
        for part in self.parts.of_effects:
            size = np.sqrt(abs(value[f"var({part.first})"] * value[f"var({part.second})"]))
            if error[part.label] > 0:
                ratios.append(error[part.label] / size if size > 0 else np.inf)
        return max(ratios)


def correct(
    statistics: Statistics,
    solver: Solver,
    noise: Noise,
    border: Border | None,
    options: DecompositionOptions,
) -> tuple[EstimateTable, float]:
    """The finished table, and the largest leverage."""
    forms, algorithm = list(statistics.forms.values()), options.algorithm
    if algorithm.is_exact(solver):
        bias = exact_bias(solver, forms, noise, border)
        return statistics.table(bias), bias.max_leverage
    run = random_bias(solver, forms, noise, border, algorithm)
    bias = run(algorithm.batches if options.rtol is None else range(_PILOT_BATCHES))
    table = statistics.table(bias)
    while options.rtol is not None and (error := statistics.relative_error(table)) > options.rtol:
        done = len(bias.leave_out)
        if done * WIDTH >= MAX_DRAWS:
            warn(
                f"After {table.draws:,} draws the relative error is {error:.1e}, short of "
                f"rtol={options.rtol:g}. Use algorithm='exact', or a larger rtol."
            )
            break
        wanted = 1.1 * done * (error / options.rtol) ** 2
        more = int(np.clip(wanted - done, _PILOT_BATCHES, 4 * _PILOT_BATCHES))
        bias = bias.join(run(range(done, done + more)))
        table = statistics.table(bias)
    return table, bias.max_leverage


@dataclass(frozen=True)
class Decomposition:
    """The table, and what describes its sample. `levels` and `movers` count the two sides."""

    table: EstimateTable
    sample: Sample
    levels: dict[str, int]
    movers: int | None
    kept: Ints
    max_leverage: float


def _unidentified_rows(data: CodedRows) -> Bools:
    """The rows whose effects could differ, by more than a constant, without changing the fit."""
    rows = np.zeros(data.nobs, bool)
    if data.layout.absorber.signs is None:
        direction, tolerance = null_direction(data)
        for term in data.main_terms:
            own = data.layout.columns[term.name]
            shifts = (
                term.slope is None
                and len({t.group for t in data.terms}) > 1
                or term.origin is not None
            )
            typical = np.median(direction[own]) if shifts else 0.0
            free = np.abs(direction[own] - typical) > tolerance[own]
            rows |= (
                free[term.codes] if term.origin is None else free[term.codes] | free[term.origin]
            )
    return rows


def _drop(data: CodedRows, rows: Bools, reason: str) -> CodedRows:
    has_slopes = any(term.slope is not None for term in data.main_terms)
    if rows.all() or (reason == "effect not identified" and not has_slopes and rows.mean() > 0.25):
        raise InputError(
            f"The variance components are not identified: {count(int(rows.sum()), 'row')} of "
            f"{data.nobs:,} would be dropped as '{reason}'. Remove any term that is nested in "
            "another or is the sum of others, and any slope that does not vary within its levels."
        )
    return data.narrowed({reason: ~rows})


class Refits:
    """The fit on each pruned sample, kept for later calls unless it is large."""

    def __init__(self, data: CodedRows, fit: LeastSquares) -> None:
        self.data, self.fit = data, fit
        self._kept: tuple[CodedRows, LeastSquares] | None = None

    def pruned(self, start: Sample, sample: str) -> tuple[CodedRows, LeastSquares]:
        """Prune, from the rows of `start`, to identified effects on a leave-out graph."""
        data = select(self.data.restricted(start), sample)
        if self._kept is not None and np.array_equal(self._kept[0].sample.mask, data.sample.mask):
            return self._kept
        if self.data.nobs > _RELEASE_ABOVE and data is not self.data:
            self.data.layout.absorber.release()
        while (rows := _unidentified_rows(data)).any():
            data = select(_drop(data, rows, "effect not identified"), sample)
        if data is self.data:
            return data, self.fit
        fit = fit_rows(data, self.fit.kept)
        self._kept = (data, fit) if data.nobs <= _KEEP_UP_TO else None
        return data, fit


def statistics_of(
    design: LeaveOutDesign,
    data: CodedRows,
    fit: LeastSquares,
    solver: Solver,
    options: DecompositionOptions,
    df_resid: int,
) -> Statistics:
    variances = variance(fit.resid, data.weights), variance(data.endog, data.weights)
    parts = VarianceParts.of(data.main_terms, options.by_level, design.controls is not None)
    builder = FormBuilder(design, solver.gram, parts.names, options.joint)
    forms = {part: builder.form(part) for part in parts.needed}
    focal = tuple(term.name for term in data.main_terms if term.group == data.focal.group)
    return Statistics(
        parts,
        {part: builder.plugin(part, form) for part, form in forms.items()},
        {part: form for part, form in forms.items() if form is not None},
        *variances,
        error_variance=fit.rss / df_resid if df_resid > 0 else np.nan,
        estimable=focal if options.level == "worker" else None,
    )


def reduce_rows(
    data: CodedRows, fit: LeastSquares, options: DecompositionOptions
) -> tuple[Statistics, LeftOutUnits, Border | None]:
    design = set_up(data, fit, options.joint)
    units = units_of(design, data, options.level)
    df_resid = data.nobs - effects_rank(data.terms, data.layout.absorber.solver)[0] - len(fit.kept)
    return statistics_of(design, data, fit, units.solver, options, df_resid), units, design.border


def decompose(
    refits: Refits, options: DecompositionOptions, sample: str = "leave_out"
) -> Decomposition:
    """Prune to the rows that can be left out, refit if any went, and correct.

    The graph settles the sample for two sets of intercepts. With slopes or joint controls, rows
    of leverage one must go too, and may cut the graph again.
    """
    rows = refits.data.sample
    while True:
        data, fit = refits.pruned(rows, sample)
        rows, kept, levels = data.sample, fit.kept, {term.group: term.size for term in data.sides}
        movers = int(matches_of(data).is_mover.sum()) if len(levels) == 2 else None
        statistics, units, border = reduce_rows(data, fit, options)
        del data, fit  # the rows are not needed again, and the draws want their memory
        try:
            table, max_leverage = correct(statistics, units.solver, units.noise, border, options)
        except Saturated as found:
            rows = _drop(
                refits.data.restricted(rows), units.rows(found.units), "leverage one"
            ).sample
        else:
            return Decomposition(table, rows, levels, movers, kept, max_leverage)
