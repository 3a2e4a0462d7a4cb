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
from netreg.design.selection._main_job import main_job_steps
from netreg.design.selection._row_options import repeated, subset_mask, without_singletons
from netreg.design.table._ids import cross, encode, encode_ends
from netreg.design.table._table import Scope, UserTable, is_vector
from netreg.design.table._values import (
    check_finite,
    check_positive,
    first_label,
    to_floats,
    to_times,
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
        return [value for value in self.roles.values() if isinstance(value, str)]


def read_formula(
    text: str, table: UserTable, reading: Reading, eval_env: Any, needs_outcome: bool = True
) -> tuple[Formula, Scope]:
    """The checked formula, and the caller's variables that it names."""
    check_text(text)
    scope = Scope.capture([name for name in names_in(text) if name not in table.columns], eval_env)
    check_dialect(text, {*table.columns, *scope})
    own = [name for name in table.columns if name not in table.index.names]
    formula = with_other_columns(parse(text, needs_outcome), own, reading.names)
    check_algebra(formula)
    return formula, scope


def from_formula(
    text: str, data: Any, reading: Reading, eval_env: Any, needs_outcome: bool = True
) -> CodedRows:
    check_text(text)
    table = UserTable.of(data).frozen()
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


def _select(
    present: dict[str, Bools], loops: Bools | None, table: UserTable, reading: Reading
) -> Sample:
    steps = {} if table.copies is None else {"zero frequency": table.copies.is_counted}
    if reading.subset is not None:
        steps["outside the subset"] = subset_mask(table, reading.subset)
    if steps:
        unwanted = ~np.logical_and.reduce(list(steps.values()))
        present = {name: flags | unwanted for name, flags in present.items()}
    steps |= _missing_steps(present, table.index, reading.missing)
    if loops is not None:
        steps["self-loop"] = ~loops
    sample = Sample(np.ones(len(table), bool), {})
    sample = narrow(sample, steps) if steps else sample
    if sample.nobs == 0:
        raise NoRowsLeft(sample.dropped)
    return sample


def _main_jobs(
    formula: Formula,
    ids: dict[tuple[str, bool], _Coded],
    sample: Sample,
    time: Floats,
    size: Floats,
) -> Sample:
    specs = list({spec.group: spec for spec in formula.effects}.values())[:2]
    if len(specs) < 2 or any(spec.is_edge for spec in specs):
        raise InputError("main_job needs two fe() terms: who holds the job, and where.")
    worker, firm = (_term(spec, ids, None, sample.mask).codes for spec in specs)
    return narrow(sample, main_job_steps(worker, firm, time[sample.mask], size[sample.mask]))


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
        table, formula = source.table, source.formula
        if len(table) == 0:
            raise InputError(NO_ROWS)
        require_codes(len(table), "rows")
        given = {role: table.resolve(value, role) for role, value in reading.roles.items()}
        time = str(given["time"].name) if "time" in given else None
        if time is not None and not isinstance(reading.time, str):
            time = "time, which was given as an array"
            table = replace(table, added={time: given["time"].copy()})
        source = replace(
            source, table=table, engine=reading.engine, missing=reading.missing, time=time
        )
        reader, ids = FormulaReader(source), _encode_ids(formula, table)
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
        edge = next((spec.columns for spec in formula.effects if spec.is_edge), None)
        loops = None if edge is None else ids[edge[0], True][0] == ids[edge[1], True][0]
        sample = _select(present, loops, table, reading)
        for name, values in suspects.items():
            check_finite(values, name, sample.mask, table.index)
        covariates.check_finite(sample.mask)
        if "weights" in roles:
            check_positive(roles["weights"], str(given["weights"].name), sample.mask, table.index)
        if reading.main_job is not False:
            if outcome is None and "main_job" not in roles:
                raise InputError("With no outcome, main_job must name the column to rank jobs by.")
            size = (
                roles["main_job"]
                if outcome is None
                else roles.get("main_job", outcome.values[:, 0])
            )
            sample = _main_jobs(formula, ids, sample, roles["time"], size)
            if sample.nobs == 0:
                raise NoRowsLeft(sample.dropped)
        return cls(
            replace(source, clock=reader.clock), sample, ids, outcome, slopes, covariates, roles
        )


@step("Reading the table")
def build(source: ModelInput, reading: Reading) -> CodedRows:
    """Turn a table and a parsed formula into the arrays of the model y = Xβ + Dθ + ε.

    `CompleteRows` evaluates the formula on every row of the table, and chooses the rows that can
    be used. Only then are categorical covariates turned into dummies and the ids numbered, so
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
