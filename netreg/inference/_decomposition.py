"""The plug-in, homoskedastic and leave-out variance decomposition (KSS, sections 1 to 3)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netreg._errors import InputError, count, warn
from netreg._types import Bools, Floats, Ints
from netreg.design._data import Data
from netreg.design._sample import Sample
from netreg.design._selection import matches_of, select
from netreg.inference._bias import Bias, Noise, Saturated, exact_bias, random_bias
from netreg.inference._forms import Border, QuadraticForm
from netreg.inference._least_squares import LeastSquares, least_squares, variance
from netreg.inference._leave_out import Problem, Units, set_up, units_of
from netreg.inference._normalization import null_direction
from netreg.inference._parts import FormBuilder, Part, Parts
from netreg.inference._rank import effects_rank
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
class Request:
    level: str
    by_level: bool
    joint: bool
    algorithm: Algorithm
    rtol: float | None = None


@dataclass(frozen=True)
class Table:
    """Rows × columns of estimates, and their standard deviations due to random draws."""

    rows: list[str]
    columns: Sequence[str]
    values: Floats
    errors: Floats
    draws: int

    @classmethod
    def of_batches(
        cls, batches: Sequence[Sequence[dict[str, float]]], columns: Sequence[str], draws: int
    ) -> "Table":
        """The first item is the estimate. Any others are `deviations` from it."""
        values, *others = (np.array([list(c.values()) for c in batch]).T for batch in batches)
        errors = np.sqrt(sum(((other - values) ** 2 for other in others), 0 * values))
        errors[errors < 1e-13 * np.abs(values)] = 0  # rounding, in a row that no draw touches
        return cls(list(batches[0][0]), columns, values, errors, draws)


def deviations(batches: Floats) -> list[Floats]:
    """The mean, then points around it whose squared deviations sum to the mean's variance.

    They lie close, so that a smooth function of them gets its error by the delta method.
    """
    n, centre = len(batches), batches.mean(axis=0)
    return [centre] + ([] if n == 1 else list(centre + (batches - centre) / np.sqrt(n * (n - 1))))


@dataclass(frozen=True)
class Statistics:
    """All that the table needs of the data, once rows have been reduced to cells.

    `more_bias` has Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ over any rows that the solver does not see.
    """

    parts: Parts
    plugin: dict[Part, float]
    forms: dict[Part, QuadraticForm]
    resid_variance: float
    total_variance: float
    error_variance: float
    estimable: tuple[str, ...] | None = None
    more_bias: dict[Part, tuple[float, float]] = field(default_factory=dict)

    def table(self, bias: Bias) -> Table:
        def column(amounts: dict[Part, float]) -> dict[str, float]:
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
        return Table.of_batches(batches, COLUMNS, 0 if n == 1 else n * WIDTH)

    def relative_error(self, table: Table) -> float:
        """The largest error against its own variance; for a covariance, against the two's mean."""
        value, error = (dict(zip(table.rows, a[:, -1])) for a in (table.values, table.errors))
        ratios = [0.0]
        for part in self.parts.of_effects:
            size = np.sqrt(abs(value[f"var({part.first})"] * value[f"var({part.second})"]))
            if error[part.label] > 0:
                ratios.append(error[part.label] / size if size > 0 else np.inf)
        return max(ratios)


def correct(
    statistics: Statistics, solver: Solver, noise: Noise, border: Border | None, request: Request
) -> tuple[Table, float]:
    """The finished table, and the largest leverage."""
    forms, algorithm = list(statistics.forms.values()), request.algorithm
    if algorithm.is_exact(solver):
        bias = exact_bias(solver, forms, noise, border)
        return statistics.table(bias), bias.max_leverage
    run = random_bias(solver, forms, noise, border, algorithm)
    bias = run(algorithm.batches if request.rtol is None else range(_PILOT_BATCHES))
    table = statistics.table(bias)
    while request.rtol is not None and (error := statistics.relative_error(table)) > request.rtol:
        done = len(bias.leave_out)
        if done * WIDTH >= MAX_DRAWS:
            warn(
                f"After {table.draws:,} draws the relative error is {error:.1e}, short of "
                f"rtol={request.rtol:g}. Use algorithm='exact', or a larger rtol."
            )
            break
        wanted = 1.1 * done * (error / request.rtol) ** 2
        more = int(np.clip(wanted - done, _PILOT_BATCHES, 4 * _PILOT_BATCHES))
        bias = bias.join(run(range(done, done + more)))
        table = statistics.table(bias)
    return table, bias.max_leverage


@dataclass(frozen=True)
class Decomposition:
    """The table, and what describes its sample. `levels` and `movers` count the two sides."""

    table: Table
    sample: Sample
    levels: dict[str, int]
    movers: int | None
    kept: Ints
    max_leverage: float


def _unidentified_rows(data: Data) -> Bools:
    """The rows whose effects could differ, by more than a constant, without changing the fit."""
    rows = np.zeros(data.nobs, bool)
    if data.layout.projector.signs is None:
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


def _drop(data: Data, rows: Bools, reason: str) -> Data:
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

    def __init__(self, data: Data, fit: LeastSquares) -> None:
        self.data, self.fit = data, fit
        self._kept: tuple[Data, LeastSquares] | None = None

    def pruned(self, start: Sample, sample: str) -> tuple[Data, LeastSquares]:
        """Prune, from the rows of `start`, to identified effects on a leave-out graph."""
        data = select(self.data.restricted(start), sample)
        if self._kept is not None and np.array_equal(self._kept[0].sample.mask, data.sample.mask):
            return self._kept
        if self.data.nobs > _RELEASE_ABOVE and data is not self.data:
            self.data.layout.projector.release()
        while (rows := _unidentified_rows(data)).any():
            data = select(_drop(data, rows, "effect not identified"), sample)
        if data is self.data:
            return data, self.fit
        fit = least_squares(data.layout.projector, data.endog, data.exog, data.absorbs_intercept)
        self._kept = (data, fit) if data.nobs <= _KEEP_UP_TO else None
        return data, fit


def statistics_of(
    problem: Problem, data: Data, fit: LeastSquares, solver: Solver, request: Request, df_resid: int
) -> Statistics:
    variances = variance(fit.resid, data.weights), variance(data.endog, data.weights)
    parts = Parts.of(data.main_terms, request.by_level, problem.controls is not None)
    builder = FormBuilder(problem, solver.gram, parts.names, request.joint)
    forms = {part: builder.form(part) for part in parts.needed}
    focal = tuple(term.name for term in data.main_terms if term.group == data.focal.group)
    return Statistics(
        parts,
        {part: builder.plugin(part, form) for part, form in forms.items()},
        {part: form for part, form in forms.items() if form is not None},
        *variances,
        error_variance=fit.rss / df_resid if df_resid > 0 else np.nan,
        estimable=focal if request.level == "worker" else None,
    )


def reduce_rows(
    data: Data, fit: LeastSquares, request: Request
) -> tuple[Statistics, Units, Border | None]:
    problem = set_up(data, fit, request.joint)
    units = units_of(problem, data, request.level)
    df_resid = data.nobs - effects_rank(data.terms, data.layout.projector.solver)[0] - len(fit.kept)
    return statistics_of(problem, data, fit, units.solver, request, df_resid), units, problem.border


def decompose(refits: Refits, request: Request, sample: str = "leave_out") -> Decomposition:
    """Prune to the rows that can be left out, refit if any went, and correct.

    The graph settles the sample for two sets of intercepts. With slopes or joint controls, rows
    of leverage one must go too, and may cut the graph again.
    """
    rows = refits.data.sample
    while True:
        data, fit = refits.pruned(rows, sample)
        rows, kept, levels = data.sample, fit.kept, {term.group: term.size for term in data.sides}
        movers = int(matches_of(data).is_mover.sum()) if len(levels) == 2 else None
        statistics, units, border = reduce_rows(data, fit, request)
        del data, fit  # the rows are not needed again, and the draws want their memory
        try:
            table, max_leverage = correct(statistics, units.solver, units.noise, border, request)
        except Saturated as found:
            rows = _drop(
                refits.data.restricted(rows), units.rows(found.units), "leverage one"
            ).sample
        else:
            return Decomposition(table, rows, levels, movers, kept, max_leverage)
