"""The plug-in, homoskedastic and leave-out variance decomposition (KSS, sections 1 to 3)."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from netreg._errors import InputError, warn
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._bias import Bias, Noise, exact_bias, random_bias
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._error_model import ErrorModel
from netreg.inference.leave_out._forms import Border, QuadraticForm, Traces
from netreg.inference.leave_out._parts import FormBuilder, VariancePart, VarianceParts
from netreg.inference.leave_out._table import EstimateTable, deviations
from netreg.inference.regression._least_squares import LeastSquares, variance
from netreg.inference.regression._normalization import Normalization
from netreg.linalg._solver import Solver
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map

COLUMNS = ("plugin", "homoskedastic", "leave_out")
MAX_DRAWS = 20_000
# Enough batches to trust their spread, before it decides how many more are needed.
_PILOT_BATCHES = 8
# Forms are built at once where the cells are this many: enough to pay, and few enough for memory.
_SIDE_BY_SIDE = 100_000, 12_000_000


@dataclass(frozen=True)
class DecompositionOptions:
    """`shown` names further terms that have rows of their own."""

    errors: ErrorModel
    by_level: bool = False
    rtol: float | None = None
    shown: tuple[str, ...] = ()

    def terms(self, data: CodedRows) -> tuple[Term, ...]:
        return (*data.main_terms, *map(data.term, self.shown))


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
    forms, algorithm = list(statistics.forms.values()), options.errors.algorithm
    is_exact = algorithm.is_exact(solver)  # whose solves are on all cores already
    tracer = partial(Traces, solver.pattern, forms, border=border, threads=1 if is_exact else None)
    if is_exact:
        bias = exact_bias(solver, tracer, noise)
        return statistics.table(bias), bias.max_leverage
    run = random_bias(solver, tracer, noise, algorithm)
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
    """The table, and what describes its sample. `levels` counts the two sides, `employer` names
    what a mover changes, and `unidentified` is as `split_between_effects_and_controls` finds it.
    `larger_samples` are notes on other choices that would keep many more rows."""

    table: EstimateTable
    sample: Sample
    levels: dict[str, int]
    movers: int | None
    kept: Ints
    max_leverage: float
    joint: bool
    employer: str
    unidentified: dict[str, list[str]]
    larger_samples: tuple[str, ...] = ()


def statistics_of(
    design: LeaveOutDesign,
    data: CodedRows,
    fit: LeastSquares,
    solver: Solver,
    options: DecompositionOptions,
    df_resid: int,
    joint: bool = False,
) -> Statistics:
    variances = variance(fit.resid, data.weights), variance(data.endog, data.weights)
    parts = VarianceParts.of(options.terms(data), options.by_level, design.controls is not None)
    builder = FormBuilder(design, solver.gram, parts.names, joint)
    threads = None if _SIDE_BY_SIDE[0] <= len(solver.rows) <= _SIDE_BY_SIDE[1] else 1
    forms = dict(zip(parts.needed, builder.forms(parts.needed, threads)))
    plugin = parallel_map(
        lambda part: builder.plugin(part, forms[part]), parts.needed, threads=threads
    )
    focal = tuple(term.name for term in data.main_terms if term.group == data.focal.group)
    return Statistics(
        parts,
        dict(zip(forms, plugin)),
        {part: form for part, form in forms.items() if form is not None},
        *variances,
        error_variance=fit.rss / df_resid if df_resid > 0 else np.nan,
        estimable=focal if options.errors.level == "worker" else None,
    )


def check_shown(data: CodedRows, names: tuple[str, ...]) -> None:
    """Each must be identified up to one constant."""
    if not names:
        return
    normalization = Normalization(data)
    for term in map(data.term, names):
        if (
            normalization.free[data.layout.columns[term.name]].any()
            or normalization.components(term).any()
        ):
            raise InputError(
                f"var({term.name}) is not identified: some of its levels cannot be told apart from "
                "the other effects. Merge its rare levels, or leave it as part of xb."
            )


def count_movers(data: CodedRows) -> tuple[int | None, str]:
    """The workers with several jobs, and the name of what they move between."""
    if len(data.sides) < 2:
        return None, ""
    jobs = Jobs.of(data)
    return int(jobs.is_mover.sum()), jobs.employer
