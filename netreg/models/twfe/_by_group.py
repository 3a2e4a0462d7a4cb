"""Label the tables of `_group_tables`, and say what they rest on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, count, warn
from netreg._quantities import read_labels
from netreg._types import Floats, Ints
from netreg.design.rows._jobs import Jobs
from netreg.design.table._ids import encode
from netreg.inference.leave_out import _group_tables as tables
from netreg.inference.leave_out._decomposition import COLUMNS
from netreg.inference.leave_out._error_model import Settled
from netreg.inference.leave_out._families import Parameters
from netreg.inference.leave_out._merging import lightest
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.leave_out_se._family_inference import FamilyInference
from netreg.inference.regression._rank import is_nested
from netreg.linalg.matrices._grouping import combine, group_sum
from netreg.models.twfe._request import Request, algorithm_fact
from netreg.results._analysis import Frames
from netreg.results._figures import Figures
from netreg.results._grouped_components import GroupedComponents

# With ten firms to a group, normal intervals for their variance cover 0.92.
_FEW_LEVELS = 15


def _estimated(
    request: Request,
    make: Callable[[Parameters], tuple[tables.FamilyTable, Any]],
    **choice: Any,
) -> tuple[FamilyInference, Settled, Any]:
    def build(settled: Settled) -> tuple[FamilyInference, Settled, Any]:
        table, more = make(parameters := Parameters(settled))
        return FamilyInference(table, parameters, request.errors), settled, more

    return request.settle(build, **choice)


def _figures(request: Request, found: FamilyInference, facts: dict[str, Any], note: str) -> Figures:
    settled, rows = found.parameters.settled, list(found.values)
    values, errors = np.vstack(list(found.values.values())), np.zeros((len(rows), 3))
    errors[:, -1] = np.concatenate(list(found.random_errors.values()))
    table = EstimateTable(rows, COLUMNS, values, errors, found.found.draws)
    notes = [note, *request.notes(settled, rows)]
    return Figures.of(
        table,
        read_labels(rows),
        settled.sample,
        facts,
        counts=request.counts(settled),
        left_out=request.errors.level,
        joint=request.joint(settled),
        notes=notes,
        inference=found,
    )


def between_within(request: Request) -> Figures:
    data = request.rows.held("between_within")
    tables.check_intercepts(data, "between_within", 2)
    worker, firm = (term.name for term in data.sides)
    note = (
        f"The variance between levels of {firm} is var({firm}), twice the covariance, and "
        f"var(mean {worker}), which is segregation."
    )

    def build(settled: Settled) -> FamilyInference:
        parameters = Parameters(lightest(settled, request.errors.level))
        return FamilyInference(tables.between_and_within(parameters), parameters, request.errors)

    return _figures(request, request.settle(build), {}, note)


def within_sets(request: Request, by_level: bool) -> Figures:
    tables.check_intercepts(request.refits.data, "connected_sets='all'", 2)
    found, settled, _ = _estimated(
        request, lambda parameters: (tables.within_sets(parameters, by_level), None), every=True
    )
    note = (
        "Effects can be compared only within a connected set, so variances and covariances are "
        "taken within the sets. What lies between them belongs to neither side."
    )
    facts = {"Connected sets": int(tables.connected_sets(settled.data).max()) + 1}
    return _figures(request, found, facts, note)


def _warn_of_small_groups(counts: pd.DataFrame, name: str) -> None:
    if name in counts and (small := int(counts[name].between(2, _FEW_LEVELS - 1).sum())):
        warn(
            f"Fewer than {_FEW_LEVELS} levels of {name} are in {count(small, 'group')}. There "
            f"var({name}) and its covariances are far from normal, and two standard errors around "
            "them cover less than 95% of the time. Averages over many groups are sound."
        )


def _grouped(
    title: str,
    request: Request,
    found: FamilyInference,
    groups: pd.Index,
    counts: pd.DataFrame,
    shown: list[str],
    notes: list[str],
) -> GroupedComponents:
    settled = found.parameters.settled
    between = [label for label in found.values if label.startswith(tables.BETWEEN)]
    labels = [label for label in found.values if label not in between]
    index = pd.MultiIndex.from_product([groups, labels], names=[groups.name, "component"])
    names = [label.removeprefix(tables.BETWEEN) for label in between]

    def stacked(by_row: dict[str, Floats], columns: Any) -> pd.DataFrame:
        values = np.stack([by_row[label] for label in labels], axis=1)
        return pd.DataFrame(values.reshape(len(index), -1), index, list(columns))

    def errors() -> Frames:
        by_row = found.errors_by_row()
        _warn_of_small_groups(counts, settled.data.focal.name)
        rest = pd.DataFrame({"bse": [by_row[label][0] for label in between]}, names)
        return {"errors": stacked(by_row, ["bse"]), "between errors": rest}

    frames = {"table": stacked(found.values, COLUMNS), "counts": counts}
    frames["random"] = stacked(found.random_errors, ["mc_error"])
    if between:
        frames["between"] = pd.DataFrame([found.values[b][0] for b in between], names, COLUMNS)
    facts = request.facts(settled) | {"Algorithm": algorithm_fact(found.found.draws)}
    notes = notes + request.notes(settled, labels)
    # A group that is one worker or one firm is named by its id.
    sides = counts.drop(columns=["rows", "weight", "movers"], errors="ignore")
    about: dict[str, Any] = {"plot": shown, "ids": bool((sides.max() == 1).any())}
    about["cite"] = ["kline2020"] if between else ["kline2020", "lachowska2023"]
    return GroupedComponents(
        title,
        frames,
        facts,
        notes,
        about,
        errors,
        counts=request.counts(settled),
        quantities=read_labels([*labels, *names]),
    )


def _read_groups(settled: Settled, column: Any) -> tuple[Ints, pd.Index]:
    values = settled.data.column(column, "group")
    name = column if isinstance(column, str) else getattr(column, "name", None) or "group"
    codes, groups = encode(values)
    if (absent := codes < 0).any():
        raise InputError(
            f"The group {name!r} is missing in {count(int(absent.sum()), 'row')} of the leave-out "
            "sample. Fill it in, as with .fillna('unknown'), or drop those rows before the fit."
        )
    if len(groups) < 2:
        raise InputError(
            f"The group {name!r} is constant: it is {groups.tolist()[0]!r} in every row of the "
            "leave-out sample. variance_components() gives the one decomposition."
        )
    return codes, groups.rename(name)


def _counts(settled: Settled, codes: Ints, groups: pd.Index) -> pd.DataFrame:
    data, merged, size = settled.data, settled.merged, len(groups)
    counts = {"rows": group_sum(codes, None, size), "weight": group_sum(codes, data.weights, size)}
    for term in data.sides:
        heads = combine(term.codes, codes)[1]
        counts[term.name] = group_sum(codes[heads], None, size)
        if term is not data.focal:
            moves = Jobs.of(data).is_mover[term.codes[heads]]
            counts["movers"] = group_sum(codes[heads], moves.astype(float), size)
    if merged is not None:
        group = np.empty(data.focal.size, np.int32)
        group[data.focal.codes] = codes
        counts["rows"] = group_sum(group, merged.rows, size)
        counts[data.sides[0].name] += group_sum(group, np.maximum(merged.count - 1, 0), size)
    return pd.DataFrame(counts, groups).astype({n: np.int64 for n in counts if n != "weight"})


def _doubts(request: Request, column: Any, counts: pd.DataFrame) -> list[str]:
    notes, name = [], counts.index.name
    if "movers" in counts and len(still := counts.index[counts["movers"] == 0]):
        notes.append(
            f"{count(len(still), 'group')} of {name!r}, such as {still.tolist()[0]!r}, have no "
            "movers. Their figures assume that they face the effects that others' moves reveal."
        )
    if len(lost := request.rows.values_of(column).difference(counts.index)):
        notes.append(
            f"{count(len(lost), 'group')} of {name!r}, such as {lost.tolist()[0]!r}, are not in "
            "the table: no movers tie them to the leave-out sample."
        )
    for note in notes:
        warn(note)
    return notes


def components_by(request: Request, column: Any) -> GroupedComponents:
    tables.check_intercepts(request.refits.data, "components_by")

    def build(settled: Settled) -> tuple[FamilyInference, Settled, Ints, pd.Index]:
        (codes, groups), firms = _read_groups(settled, column), settled.data.focal
        if (
            is_nested(firms, codes)
            and (light := lightest(settled, request.errors.level)) is not settled
        ):
            of_firm = np.empty(firms.size, codes.dtype)
            of_firm[firms.codes] = codes
            settled, codes = light, of_firm[light.data.focal.codes]
        table = tables.by_group(parameters := Parameters(settled), codes)
        return FamilyInference(table, parameters, request.errors), settled, codes, groups

    found, settled, codes, groups = request.settle(build, columns=[column])
    counts = _counts(settled, codes, groups)
    notes = [
        "Each group's figures are around its own means, from the one fit. Its residual is what "
        "they leave of its variance.",
        *_doubts(request, column, counts),
    ]
    shown = [row for row in found.values if row.startswith(("var(", "cov("))]
    shown = shown[: 3 if len(settled.data.sides) == 2 else 1]
    title = f"Variance components by {groups.name}"
    return _grouped(title, request, found, groups, counts, shown, notes)


def autocovariance(request: Request, by_pair: bool) -> GroupedComponents:
    tables.check_intercepts(request.rows.held("autocovariance"), "autocovariance", 2)
    found, settled, counts = _estimated(request, lambda it: tables.across_years(it, by_pair))
    note = (
        "Each pair of periods is centred on its own, over the levels that have both. These count "
        "by their mean weight in the two."
    )
    name = settled.data.focal.name
    title = f"Autocovariance of the effects of {name}"
    return _grouped(title, request, found, counts.index, counts, [f"corr({name})"], [note])
