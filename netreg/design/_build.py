"""From a formula and a table, or from arrays, to checked `CodedRows`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, count
from netreg._types import Bools, Floats, Ints
from netreg.design._coded_rows import CodedRows, ModelInput
from netreg.design._expressions import Evaluated, evaluate_covariates, evaluate_one
from netreg.design._formula import EffectSpec, Formula, is_name, names_in, parse
from netreg.design._ids import cross, encode, encode_ends
from netreg.design._sample import Sample, narrow
from netreg.design._table import Scope, UserTable, is_vector
from netreg.design._terms import Term
from netreg.design._values import check_finite, check_positive, first_label, to_floats, to_times
from netreg.linalg._grouping import compact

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


def from_formula(
    text: str,
    data: Any,
    *,
    weights: Any = None,
    time: Any = None,
    missing: str = "drop",
    engine: str = "formulaic",
    eval_env: int | Mapping[str, Any] = 0,
    needs_outcome: bool = True,
) -> CodedRows:
    formula = parse(text, needs_outcome)
    table = UserTable.of(data)
    outside = [name for name in names_in(text) if name not in table.columns]
    table.scope.update(Scope.capture(outside, eval_env))
    return build(formula, table, weights, time, missing, engine)


def from_arrays(
    endog: Any, exog: Any, effects: Mapping[str, Any], weights: Any, time: Any, missing: str
) -> CodedRows:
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
    quoted = [name if is_name(name) else f"`{name}`" for name in names]
    cut = 1 + len(covariates)
    terms = quoted[1:cut] + [f"fe({name})" for name in quoted[cut:]]
    table = UserTable.of(pd.DataFrame(columns, copy=False).set_axis(index))
    weights, time = (
        value if value is None else rows.align(value, role).array
        for role, value in (("weights", weights), ("time", time))
    )
    formula = parse(f"{quoted[0]} ~ {' + '.join(terms)}")
    return build(formula, table, weights, time, missing, "formulaic")


def evaluate_right_side(
    source: ModelInput, table: UserTable
) -> tuple[Evaluated, dict[str, Evaluated]]:
    """The covariates and each slope, with the categories and transforms that `source` records."""
    formula, engine, specs = source.formula, source.engine, source.specs
    slopes = {
        spec.name: evaluate_one(table, spec.slope, engine, "The slope", specs.get(spec.name))
        for spec in formula.effects
        if spec.slope is not None
    }
    exog = evaluate_covariates(
        table, formula.covariates, engine, formula.absorbs_intercept, specs.get("")
    )
    if not specs:
        specs.update({"": exog.spec} | {name: slope.spec for name, slope in slopes.items()})
    return exog, slopes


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
    steps = {f"missing {name}": flags for name, flags in present.items() if not flags.all()}
    if steps and missing == "raise":
        reason, flags = next(iter(steps.items()))
        raise InputError(
            f"{reason.removeprefix('missing ')!r} is missing in "
            f"{count(int((~flags).sum()), 'row')}, such as row {first_label(~flags, index)}. "
            "Fill them in, or pass missing='drop'."
        )
    return steps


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
    present: dict[str, Bools], loops: Bools | None, table: UserTable, missing: str
) -> Sample:
    steps = _missing_steps(present, table.index, missing)
    if loops is not None:
        steps["self-loop"] = ~loops
    sample = Sample(np.ones(len(table), bool), {})
    sample = narrow(sample, steps) if steps else sample
    if sample.nobs == 0:
        raise NoRowsLeft(sample.dropped)
    return sample


def build(
    formula: Formula,
    table: UserTable,
    weights: Any,
    time: Any,
    missing: str,
    engine: str,
    specs: dict[str, Any] | None = None,
) -> CodedRows:
    """`specs` are the engine's records, if known: of the outcome under "~", and of the
    covariates."""
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("engine", engine, ("formulaic", "patsy"))
    if len(table) == 0:
        raise InputError(NO_ROWS)
    source = ModelInput(table, formula, engine, dict(specs or {}), missing)
    ids = _encode_ids(formula, table)
    outcome = Evaluated(np.zeros((len(table), 1)), ("",))
    if formula.outcome is not None:
        outcome = evaluate_one(table, formula.outcome, engine, "The outcome", source.specs.get("~"))
    exog, slopes = evaluate_right_side(source, table)
    numbers = {part.names[0]: part.values[:, 0] for part in (outcome, *slopes.values())}
    weight_values = time_values = None
    if weights is not None:
        weight_name = weights if isinstance(weights, str) else "weights"
        weight_values = to_floats(table.resolve(weights, "weights"), "The weights")
        numbers[weight_name] = weight_values
    if time is not None:
        time_values = to_times(table.resolve(time, "time"))
        numbers[time if isinstance(time, str) else "time"] = time_values

    columns = [*numbers.items(), *zip(exog.names, exog.values.T)]
    with np.errstate(all="ignore"):
        suspects = [(name, values) for name, values in columns if not np.isfinite(values.sum())]
    present = {name: codes >= 0 for (name, _), (codes, _) in ids.items() if codes.min() < 0}
    for name, values in suspects:
        # An engine blanks the whole row, which hides the covariate at fault.
        name = "covariate" if exog.spec is not None and name not in numbers else name
        present[name] = present.get(name, np.True_) & ~np.isnan(values)
    edge = next((spec for spec in formula.effects if spec.is_edge), None)
    loops = None if edge is None else ids[edge.columns[0], True][0] == ids[edge.columns[1], True][0]
    sample = _select(present, loops, table, missing)
    for name, values in suspects:
        check_finite(values, name, sample.mask, table.index)
    if weight_values is not None:
        check_positive(weight_values, weight_name, sample.mask, table.index)

    keep = sample.mask if sample.dropped else None
    rows = slice(None) if keep is None else keep
    slope_values = {name: slope.values[:, 0] for name, slope in slopes.items()}
    return CodedRows(
        endog=outcome.values[rows, 0],
        endog_name=outcome.names[0],
        exog=np.asfortranarray(exog.values[rows]),
        exog_names=exog.names,
        terms=tuple(
            _term(spec, ids, slope_values.get(spec.name), keep) for spec in formula.effects
        ),
        weights=None if weight_values is None else weight_values[rows],
        time=None if time_values is None else time_values[rows],
        sample=sample,
        source=source,
    )
