"""From a formula and a table, or from arrays, to checked `CodedRows`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, check_choice, collecting, count
from netreg._memory import require_codes
from netreg._options import Engine, Missing
from netreg._progress import step
from netreg._types import Bools, Floats, Ints
from netreg.design.formula._expressions import Coding, Evaluated, PlainSide, Side
from netreg.design.formula._formula import (
    EffectSpec,
    Formula,
    check_text,
    has_dot,
    names_in,
    parse,
    quote,
    with_other_columns,
)
from netreg.design.formula._habits import check_algebra, check_dialect
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import COVARIATES, OUTCOME, FormulaReader, ModelInput
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._terms import Term
from netreg.design.selection._frequencies import check_frequencies, repeated
from netreg.design.selection._main_job import main_job_steps
from netreg.design.selection._singletons import without_singletons
from netreg.design.selection._subset import names_in_subset, subset_mask
from netreg.design.table._ids import cross, encode, encode_ends
from netreg.design.table._table import Scope, UserTable, is_vector
from netreg.design.table._time import to_times
from netreg.design.table._values import (
    check_finite,
    check_positive,
    first_label,
    to_floats,
)
from netreg.linalg.matrices._grouping import compact

_Coded = tuple[Ints, pd.Index]
NO_ROWS = "The data has no rows. Check the filter or the merge that made it."


class NoRowsLeft(InputError):
    def __init__(self, dropped: dict[str, int]) -> None:
        super().__init__(dropped)
        self.dropped = dropped

    def __str__(self) -> str:
        return (
            f"No rows are left of {sum(self.dropped.values()):,}: {self.dropped}. Check those "
            "columns, or leave them out of the formula."
        )


@dataclass(frozen=True)
class Reading:
    """The arguments that say how to read a table. The first three may name columns."""

    weights: Any = None
    time: Any = None
    main_job: Any = False
    missing: str = "drop"
    engine: str = "formulaic"
    subset: Any = None
    freq_weights: Any = None
    drop_singletons: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.main_job, np.bool_):
            object.__setattr__(self, "main_job", bool(self.main_job))
        for role in ("weights", "time", "freq_weights", "subset"):
            if isinstance(getattr(self, role), bool):
                raise InputError(f"{role} must be a column or its values, not True or False.")
        check_choice("missing", self.missing, Missing)
        check_choice("engine", self.engine, Engine)
        if self.main_job is not False and self.time is None:
            raise InputError("main_job needs time=, to know which jobs are held at once.")

    @property
    def roles(self) -> dict[str, Any]:
        """Those that are a column or its values."""
        given = {"weights": self.weights, "time": self.time, "main_job": self.main_job}
        return {role: v for role, v in given.items() if v is not None and not isinstance(v, bool)}

    @property
    def names(self) -> list[str]:
        """The columns that have a role besides the formula's."""
        return [v for v in (*self.roles.values(), self.freq_weights) if isinstance(v, str)]


def read_formula(
    text: str, table: UserTable, reading: Reading, eval_env: Any, needs_outcome: bool = True
) -> tuple[Formula, Scope]:
    """The checked formula, and the caller's variables that it names."""
    check_text(text)
    names = names_in(text) + (names_in(reading.subset) if isinstance(reading.subset, str) else [])
    scope = Scope.capture([name for name in names if name not in table.columns], eval_env)
    check_dialect(text, {*table.columns, *scope})
    own = [name for name in table.columns if name not in table.index.names]
    formula = with_other_columns(parse(text, needs_outcome), own, reading.names)
    check_algebra(formula)
    return formula, scope


def from_formula(
    text: str, data: Any, reading: Reading, eval_env: Any, needs_outcome: bool = True
) -> CodedRows:
    check_text(text)

    def needed(columns: tuple[Any, ...]) -> list[Any]:
        named = [*names_in(text), *reading.names, *names_in_subset(reading.subset, columns)]
        return list(columns) if has_dot(text) else named

    table = UserTable.of(data, needed=needed).frozen()
    formula, scope = read_formula(text, table, reading, eval_env, needs_outcome)
    table = replace(table, scope=scope)
    if reading.freq_weights is not None:
        table = repeated(table, reading.freq_weights)
    built = build(ModelInput(table, formula), reading)
    return recoded(without_singletons(built)) if reading.drop_singletons else built


def from_arrays(endog: Any, exog: Any, effects: Mapping[str, Any], reading: Reading) -> CodedRows:
    """Arrays become a table and a formula, so that both ways in share every check."""
    if not isinstance(effects, Mapping) or not effects:
        raise InputError("effects must map names to ids, as in {'worker': ids, 'firm': ids}.")
    if getattr(endog, "ndim", 1) == 2 and endog.shape[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else endog[:, 0]
    if not is_vector(endog):
        raise InputError(
            f"endog must be one value a row; got a {type(endog).__name__}. For a formula, call "
            "from_formula."
        )
    index = endog.index if isinstance(endog, pd.Series) else pd.RangeIndex(len(endog))
    rows = UserTable(pd.DataFrame(index=index) if isinstance(endog, pd.Series) else None, index, ())
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, pd.DataFrame):
        covariates = list(exog.items())
    else:
        matrix = np.empty((len(index), 0)) if exog is None else np.asarray(exog)
        if matrix.ndim not in (1, 2):
            raise InputError(
                f"exog must be a matrix with a row for each observation; got {exog!r}."
            )
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        covariates = [(f"x{j + 1}", column) for j, column in enumerate(matrix.T)]
    named = [(getattr(endog, "name", None) or "y", endog), *covariates, *effects.items()]
    names = [str(name).replace("`", "'") for name, _ in named]
    if len(set(names)) < len(names):
        raise InputError(f"endog, exog and effects need distinct names; got {names}.")
    columns = {name: rows.align(values, name) for name, (_, values) in zip(names, named)}
    quoted, cut = list(map(quote, names)), 1 + len(covariates)
    terms = quoted[1:cut] + [f"fe({name})" for name in quoted[cut:]]
    table = UserTable.of(pd.DataFrame(columns, copy=False).set_axis(index)).frozen(shared=True)
    aligned = {role: rows.align(value, role).array for role, value in reading.roles.items()}
    formula = parse(f"{quoted[0]} ~ {' + '.join(terms)}")
    return build(ModelInput(table, formula), replace(reading, **aligned))


def _encode_ids(formula: Formula, table: UserTable) -> dict[tuple[str, bool], _Coded]:
    ids: dict[tuple[str, bool], _Coded] = {}
    for spec in formula.effects:
        if spec.is_edge:
            *ends, levels = encode_ends(*map(table.column, spec.columns))
            ids |= {(name, True): (codes, levels) for name, codes in zip(spec.columns, ends)}
        else:
            new = [name for name in spec.columns if (name, False) not in ids]
            ids |= {(name, False): encode(table.column(name)) for name in new}
    return ids


def _term(
    spec: EffectSpec, ids: dict[tuple[str, bool], _Coded], slope: Floats | None, keep: Bools | None
) -> Term:
    parts = [ids[name, spec.is_edge] for name in spec.columns]
    if spec.is_edge:
        term = Term(spec.name, spec.group, parts[1][0], parts[1][1], origin=parts[0][0])
        return term if keep is None else term.take(keep)
    if keep is not None:
        compacted = [(*compact(codes[keep], len(levels)), levels) for codes, levels in parts]
        parts = [(codes, levels[used]) for codes, used, levels in compacted]
        slope = None if slope is None else slope[keep]
    return Term(spec.name, spec.group, *cross(parts), slope=slope)


def _missing_steps(present: dict[str, Bools], index: pd.Index, missing: str) -> dict[str, Bools]:
    incomplete = {name: flags for name, flags in present.items() if not flags.all()}
    if incomplete and missing == "raise":
        name, flags = next(iter(incomplete.items()))
        raise BadRows(
            f"{name!r} is missing in "
            f"{count(int((~flags).sum()), 'row')}, such as row {first_label(~flags, index)}. "
            "Fill them in, or pass missing='drop'."
        )
    return {f"missing {name}": flags for name, flags in incomplete.items()}


def with_columns(data: CodedRows, columns: Sequence[str] | Mapping[str, Any]) -> CodedRows:
    """The rows in which these columns are present. A mapping adds them to the table."""
    if isinstance(columns, Mapping):
        table = data.source.table
        added = {name: table.resolve(values, name).copy() for name, values in columns.items()}
        table = replace(table, added={**table.added, **added})
        data = replace(data, source=replace(data.source, table=table))
    names = [columns] if isinstance(columns, str) else list(columns)
    present = {name: data.column(name, name).notna().to_numpy() for name in names}
    sample = narrow(data.sample, _missing_steps(present, data.index, data.source.missing))
    if sample.nobs == 0:
        raise NoRowsLeft(sample.dropped)
    return data.restricted(sample)


def _with_time(source: ModelInput, reading: Reading) -> ModelInput:
    """With the options of the reading, and a column for a time that was given as an array."""
    table, time = source.table, reading.time
    if time is not None and not isinstance(time, str):
        time = "time, which was given as an array"
        table = replace(table, added={time: table.resolve(reading.time, "time").copy()})
    return replace(source, table=table, engine=reading.engine, missing=reading.missing, time=time)


def _job_sizes(source: ModelInput, reading: Reading) -> tuple[str, Floats]:
    """What `main_job` ranks the jobs by, for every row, and its name."""
    if "main_job" in reading.roles:
        given = source.table.resolve(reading.main_job, "main_job")
        return str(given.name), to_floats(given, "The main_job")
    text, reader = source.formula.outcome, FormulaReader(source)
    if text is None:
        raise InputError("With no outcome, main_job must name the column to rank jobs by.")
    try:
        with collecting():  # the outcome is read again, on the main jobs
            outcome = reader.outcome()
    except BadRows as error:
        if reader.clock is None:  # so no lag was read
            raise
        raise InputError(
            f"main_job=True ranks jobs by the outcome, but {text} needs the main jobs first. Name "
            "the column to rank them by, as in main_job='wage'."
        ) from error
    assert outcome is not None
    return outcome.names[0], outcome.values[:, 0]


def main_jobs(
    source: ModelInput, reading: Reading, ids: dict[tuple[str, bool], _Coded] | None = None
) -> tuple[dict[str, Bools], dict[str, Bools]]:
    """Which rows have each column that the choice reads; and which of those pass each of its steps.

    Both are empty unless the reading asks for main jobs.
    """
    if reading.main_job is False:
        return {}, {}
    table, formula = source.table, source.formula
    specs = list({spec.group: spec for spec in formula.effects}.values())[:2]
    if len(specs) < 2 or any(spec.is_edge for spec in specs):
        raise InputError("main_job needs two fe() terms: who holds the job, and where.")
    ids, (name, size) = ids or _encode_ids(formula, table), _job_sizes(source, reading)
    time = to_times(table.column(source.time))
    present = {column: ids[column, False][0] >= 0 for spec in specs for column in spec.columns}
    time_name = reading.time if isinstance(reading.time, str) else "time"
    for column, values in ((name, size), (time_name, time)):
        present[column] = present.get(column, np.True_) & ~np.isnan(values)
    rows, steps = np.all(list(present.values()), axis=0), {}
    if rows.any():
        worker, firm = (_term(spec, ids, None, rows).codes for spec in specs)
        for reason, passes in main_job_steps(worker, firm, time[rows], size[rows]).items():
            steps[reason] = ~rows
            steps[reason][rows] = passes
    return present, steps


def _rows_asked_for(
    source: ModelInput, reading: Reading, ids: dict[tuple[str, bool], _Coded]
) -> tuple[ModelInput, dict[str, Bools]]:
    """The source with the rows that lags and transforms see; and the steps up to the subset."""
    table, (present, chosen) = source.table, main_jobs(source, reading, ids)
    if reading.missing == "raise" and not all(flags.all() for flags in present.values()):
        wanted = True if reading.subset is None else subset_mask(source, reading.subset)
        own = {name: flags | np.logical_not(wanted) for name, flags in present.items()}
        _missing_steps(own, table.index, "raise")
    steps = _missing_steps(present, table.index, "drop") | chosen
    if table.frequencies is not None:
        steps["zero frequency"] = table.frequencies != 0
    if steps and not (seen := np.all(list(steps.values()), axis=0)).all():
        _sample_of(steps, len(table))  # which refuses to go on with no rows
        source = replace(source, seen=seen)
    if reading.subset is not None:
        steps["outside the subset"] = subset_mask(source, reading.subset)
    return source, steps


def _sample_of(steps: dict[str, Bools], n: int, start: Sample | None = None) -> Sample:
    """`steps` are masks over all the n rows, which narrow the `start` in their order."""
    sample = start or Sample(np.ones(n, bool), {})
    if steps:
        own = steps if start is None else {why: rows[start.mask] for why, rows in steps.items()}
        sample = narrow(sample, own)
    if sample.nobs == 0:
        raise NoRowsLeft(sample.dropped)
    return sample


@dataclass(frozen=True)
class CompleteRows:
    """A table that has been read as far as its sample, before any dummy is made."""

    source: ModelInput
    sample: Sample
    ids: dict[tuple[str, bool], _Coded]
    outcome: Evaluated | None
    slopes: dict[str, Evaluated]
    covariates: PlainSide | Side
    roles: dict[str, Floats]

    @classmethod
    def of(cls, source: ModelInput, reading: Reading) -> "CompleteRows":
        """The options that choose rows apply in one order.

        1. `main_job` chooses among the rows that have a worker, a firm, a time and its own column.
        2. The formula is evaluated on the main jobs whose frequency is not zero, so that those are
           what lags and transforms see. `subset` is evaluated on them too.
        3. Of the rows in the subset, those with a missing value go.
        """
        if len(source.table) == 0:
            raise InputError(NO_ROWS)
        require_codes(len(source.table), "rows")
        source = _with_time(source, reading)
        table, formula = source.table, source.formula
        given = {k: table.resolve(v, k) for k, v in reading.roles.items() if k != "main_job"}
        ids = _encode_ids(formula, table)
        source, steps = _rows_asked_for(source, reading, ids)
        asked = _sample_of(steps, len(table)) if steps else None
        reader = FormulaReader(source)
        outcome, slopes, covariates = reader.outcome(), reader.slopes(), reader.covariates()
        roles = {
            role: to_times(series) if role == "time" else to_floats(series, f"The {role}")
            for role, series in given.items()
        }
        numbers = {p.names[0]: p.values[:, 0] for p in (outcome, *slopes.values()) if p is not None}
        numbers |= {str(given[role].name): values for role, values in roles.items()}
        with np.errstate(all="ignore"):
            suspects = {name: v for name, v in numbers.items() if not np.isfinite(v.sum())}
        present = {name: codes >= 0 for (name, _), (codes, _) in ids.items() if codes.min() < 0}
        for name, flags in [
            *((k, ~np.isnan(v)) for k, v in suspects.items()),
            *covariates.present.items(),
        ]:
            present[name] = present.get(name, np.True_) & flags
        if table.frequencies is not None:
            name = reading.freq_weights if isinstance(reading.freq_weights, str) else "freq_weights"
            present[name] = present.get(name, np.True_) & ~np.isnan(table.frequencies)
        if asked is not None:
            present = {name: flags | ~asked.mask for name, flags in present.items()}
        steps = _missing_steps(present, table.index, reading.missing)
        if edge := next((spec.columns for spec in formula.effects if spec.is_edge), None):
            steps["self-loop"] = ids[edge[0], True][0] != ids[edge[1], True][0]
        sample = _sample_of(steps, len(table), asked)
        check_frequencies(table, sample.mask)
        for name, values in suspects.items():
            check_finite(values, name, sample.mask, table.index)
        covariates.check_finite(sample.mask)
        if "weights" in roles:
            check_positive(roles["weights"], str(given["weights"].name), sample.mask, table.index)
        return cls(
            replace(source, clock=reader.clock), sample, ids, outcome, slopes, covariates, roles
        )


@step("Reading the table")
def build(source: ModelInput, reading: Reading) -> CodedRows:
    """Turn a table and a parsed formula into the arrays of the model y = Xβ + Dθ + ε.

    `CompleteRows` evaluates the formula, and chooses the rows that were asked for and can be
    used. Only then are categorical covariates turned into dummies and the ids numbered, so
    that a level which appears in dropped rows alone gets no column. No row is dropped here for
    the sake of the graph: `select` does that afterwards.

    Parameters
    ----------
    source
        The user's table and the formula.
    reading
        The weights, the time, and the options that choose rows.

    Returns
    -------
    CodedRows
        With y of shape (n,), X of shape (n, k), and one `Term` for each block of D. Its `sample`
        marks those n rows in the table, and counts the others by reason.
    """
    found = CompleteRows.of(source, reading)
    sample, outcome, exog = found.sample, found.outcome, found.covariates.encode(found.sample.mask)
    codings = {name: slope.coding for name, slope in found.slopes.items()}
    codings |= {COVARIATES: exog.coding} | ({} if outcome is None else {OUTCOME: outcome.coding})
    keep = sample.mask if sample.dropped else None
    rows = slice(None) if keep is None else keep
    slopes = {name: slope.values[:, 0] for name, slope in found.slopes.items()}
    return CodedRows(
        endog=np.zeros(sample.nobs) if outcome is None else outcome.values[rows, 0],
        endog_name="" if outcome is None else outcome.names[0],
        covariates=exog.columns,
        exog_names=exog.names,
        terms=tuple(_term(s, found.ids, slopes.get(s.name), keep) for s in source.formula.effects),
        weights=found.roles["weights"][rows] if "weights" in found.roles else None,
        time=found.roles["time"][rows] if "time" in found.roles else None,
        sample=sample,
        source=replace(
            found.source,
            codings=codings,
            traits=exog.traits,
            categories=found.covariates.categories,
        ),
    )


def recoded(data: CodedRows) -> CodedRows:
    """With new dummies, if the sample has lost a level since they were made."""
    source, mask = data.source, data.sample.mask
    coding = source.codings.get(COVARIATES, Coding())
    levels = {key: found.used(mask) for key, found in source.categories.items()}
    if all(len(own) == len((coding.levels or {})[key]) for key, own in levels.items()):
        return data
    codings = {**source.codings, COVARIATES: replace(coding, levels=levels)}
    with collecting():  # the first reading gave these warnings
        exog = FormulaReader(replace(source, codings=codings)).covariates().encode(mask)
    source = replace(source, codings=codings, traits=exog.traits)
    return data.with_values(covariates=exog.columns, exog_names=exog.names, source=source)
