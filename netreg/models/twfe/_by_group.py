"""Label the tables of groups, and say what they rest on."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError, check_choice, collecting, count, warn
from netreg._options import GroupErrors
from netreg._quantities import Kind, Quantity
from netreg._types import Floats, Ints
from netreg.design.formula._formula import pieces
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._identities import is_named_like_time
from netreg.design.rows._packed import unpacked
from netreg.design.rows._support import RowSets, weighted_levels
from netreg.design.table._ids import encode_combined
from netreg.design.table._table import is_vector
from netreg.inference.leave_out import _moments
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Estimates, estimate
from netreg.inference.leave_out._moments import FormTable
from netreg.inference.leave_out._table import COLUMNS, VariancePart
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.leave_out_se._simulated import errors_by_row
from netreg.inference.regression._rank import is_nested, pair_components
from netreg.linalg.matrices._grouping import combine, group_sum
from netreg.models.twfe import _cautions
from netreg.models.twfe._request import Request, algorithm_fact
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.report._format import label
from netreg.results._analysis import Frames
from netreg.results._figures import Figures
from netreg.results._grouped_components import GroupedComponents

# With ten firms to a group, normal intervals for their variance cover 0.92.
_FEW_LEVELS = 15
# Under errors="auto", a table of up to this many figures gives each a matrix of its own.
FEW_FIGURES = 24
# A longer list is a value for each row, and not a list of columns.
_MAX_GROUP_COLUMNS = 10


def _figures(
    request: Request,
    design: LeaveOutDesign,
    forms: FormTable,
    facts: dict[str, Any],
    note: str,
    by_level: bool = False,
) -> Figures:
    algorithm = request.errors.algorithm
    estimates = estimate(design, forms, algorithm)
    table = estimates.table
    figures = Figures.of(
        table,
        design.sample,
        facts | request.target_facts(design),
        counts=request.counts(design),
        left_out=design.level,
        joint=design.joint,
        notes=[note, *request.notes(design, table.rows)],
        inference=FormInference.of(
            design, forms, estimates, algorithm, request.stayer_check(by_level)
        ),
        backing=request.backing(design),
    )
    return with_row_variances(figures, estimates) if by_level else figures


def with_row_variances(figures: Figures, estimates: Estimates) -> Figures:
    """Where levels count once, a correlation is still made of the variances over the rows."""
    table = figures.table.drop(Quantity.other("remainder").label, errors="ignore")
    parts = [key for key in estimates.values if isinstance(key, VariancePart) and key.by_level]
    if not all(replace(part, by_level=False) in estimates.values for part in parts):
        return figures
    for part in parts:
        table.loc[part.label] = estimates.values[replace(part, by_level=False)][0]
    return figures.with_over_rows(table, ())


def between_within(request: Request) -> Figures:
    data = request.rows.held("between_within")
    _moments.check_intercepts(data, "between_within", 2)
    worker, firm = (term.name for term in data.sides)
    note = (
        f"The variance between levels of {firm} is var({firm}), twice the covariance, and "
        f"var(mean {worker}), which is segregation."
    )
    design = request.design()
    return _figures(request, design, _moments.between_and_within(design), {}, note)


def within_sets(request: Request, by_level: bool) -> Figures:
    _moments.check_intercepts(request.refits.data, "connected_sets='all'", 2)
    design = request.design(every=True, merged=not by_level)
    note = (
        "Effects can be compared only within a connected set, so variances and covariances are "
        "taken within the sets. What lies between them belongs to neither side."
    )
    facts = {"Connected sets": pair_components(*design.data.sides)[0]}
    return _figures(request, design, _moments.within_sets(design, by_level), facts, note, by_level)


def _warn_of_small_groups(counts: pd.DataFrame, name: str) -> None:
    if name in counts and (small := int(counts[name].between(2, _FEW_LEVELS - 1).sum())):
        text = (
            f"Fewer than {_FEW_LEVELS} levels of {name} are in {count(small, 'group')}. There "
            f"var({name}) and its covariances are far from normal, and two standard errors around "
            "them cover less than 95% of the time. Averages over many groups are sound."
        )
        warn(Doubt(text, counts.index[counts[name].between(2, _FEW_LEVELS - 1)]))


def _grouped(
    title: str,
    request: Request,
    design: LeaveOutDesign,
    forms: FormTable,
    counts: pd.DataFrame,
    shown: list[str],
    notes: list[str],
    method: str,
    backing: Backing,
    are_periods: bool,
) -> GroupedComponents:
    """`counts` has a row for each group, and `method` is the user's choice of standard errors."""
    algorithm, groups = request.errors.algorithm, counts.index
    estimates = estimate(design, forms, algorithm)
    own, between = (
        [k for k, row in enumerate(forms.rows) if row.between == b] for b in (False, True)
    )
    labels, names = ([forms.rows[k].quantity.label for k in at] for at in (own, between))
    index = pd.MultiIndex.from_product([groups, labels], names=[groups.name, "component"])
    n_figures = sum(1 if row.between else len(groups) for row in forms.rows if row.has_error)
    simulated = method == "simulated" or (method == "auto" and n_figures > FEW_FIGURES)

    def stacked(by_row: list[Floats], columns: Any) -> pd.DataFrame:
        values = np.stack([by_row[k] for k in own], axis=1)
        return pd.DataFrame(values.reshape(len(index), -1), index, list(columns))

    def errors() -> Frames:
        sampling = Sampling(design, algorithm, forms.extra)
        by_row = errors_by_row(sampling, forms, estimates, simulated, request.stayer_check())
        _warn_of_small_groups(counts, design.data.focal.name)
        rest = pd.DataFrame({"bse": [by_row[k][0] for k in between]}, names)
        return {"errors": stacked(by_row, ["bse"]), "between errors": rest}

    values = list(map(estimates.of_row, forms.rows))
    frames = {"table": stacked(values, COLUMNS), "counts": counts}
    frames["random"] = stacked(list(map(estimates.mc_error, forms.rows)), ["mc_error"])
    if between:
        frames["between"] = pd.DataFrame([values[k][0] for k in between], names, COLUMNS)
    facts = request.facts(design) | {"Algorithm": algorithm_fact(estimates.draws)}
    probes = "" if Sampling(design, algorithm).probes.are_exact else ", with random probes"
    facts["Standard errors"] = "simulated" if simulated else f"variance model{probes}"
    quantities = [forms.rows[k].quantity for k in own]
    notes = notes + request.notes(design, quantities)
    # A group that is one worker or one firm is named by its id.
    sides = counts.drop(columns=["rows", "weight", "movers"], errors="ignore")
    about: dict[str, Any] = {
        "plot": shown,
        "ids": bool((sides.max() == 1).any()),
        "periods": are_periods,
    }
    about["cite"] = ["kline2020"] if between else ["kline2020", "lachowska2023"]
    return GroupedComponents(
        title,
        frames,
        facts,
        notes,
        about,
        errors,
        counts=request.counts(design),
        backing=backing,
        quantities=quantities,
    )


def group_columns(data: CodedRows, column: Any) -> list[Any]:
    """One column or several, each as its name or as its values."""
    if isinstance(column, pd.DataFrame):
        return [own for _, own in column.items()]
    table = data.source.table
    if isinstance(column, str) and not table.has(column):
        return pieces(column, ":^") if re.fullmatch(r"[\w\s]+([:^][\w\s]+)+", column) else [column]
    is_few = isinstance(column, list | tuple) and 0 < len(column) <= _MAX_GROUP_COLUMNS
    is_several = is_few and all(isinstance(own, str) or is_vector(own) for own in column)
    return list(column) if is_several and not table.fits(len(column)) else [column]


def _coded_groups(rows: CodedRows, columns: list[Any]) -> tuple[Ints, pd.Index]:
    """A combination of several columns is labelled as in ``female, 2001``."""
    names = [own if isinstance(own, str) else own.name for own in columns]
    codes, groups = encode_combined([rows.column(unpacked(own), "group") for own in columns])
    if len(columns) == 1:
        return codes, groups.rename(names[0])
    labels = [", ".join(map(str, group)) for group in groups]
    return codes, pd.Index(labels, name=":".join(map(str, names)))


def _read_groups(rows: CodedRows, columns: list[Any]) -> tuple[Ints, pd.Index]:
    codes, groups = _coded_groups(rows, columns)
    name = groups.name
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
    return codes, groups


def _counts(design: LeaveOutDesign, data: CodedRows, codes: Ints, groups: pd.Index) -> pd.DataFrame:
    """By group. `data` are the design's observations, and `codes` are their groups."""
    size = len(groups)
    weights = design.observations.weights
    counts = {"rows": group_sum(codes, None, size), "weight": group_sum(codes, weights, size)}
    for term in data.sides:
        heads = combine(term.codes, codes)[1]
        counts[term.name] = group_sum(codes[heads], None, size)
        if design.jobs is not None and term is not data.focal:
            moves = design.jobs.is_mover[term.codes[heads]]
            counts["movers"] = group_sum(codes[heads], moves.astype(float), size)
    if design.panel is not None and design.is_merged:
        group, panel = _by_firm(data, codes), design.panel
        counts["rows"] = group_sum(group, design.firm_rows, size)
        merged = group_sum(group[panel.stayer_firms], panel.stayers.count - 1, size)
        counts[data.sides[0].name] += merged
    return pd.DataFrame(counts, groups).astype({n: np.int64 for n in counts if n != "weight"})


def _by_firm(data: CodedRows, codes: Ints) -> Ints:
    """The group of each firm, for groups that hold whole firms."""
    group = np.empty(data.focal.size, np.int32)
    group[data.focal.codes] = codes
    return group


def _doubts(request: Request, columns: list[Any], counts: pd.DataFrame) -> list[str]:
    notes: list[str] = []
    name = counts.index.name
    if "movers" in counts and len(still := counts.index[counts["movers"] == 0]):
        text = (
            f"{count(len(still), 'group')} of {name!r}, such as {still.tolist()[0]!r}, have no "
            "movers. Their figures assume that they face the effects that others' moves reveal."
        )
        notes.append(Doubt(text, still))
    fitted = counts.index
    if len(columns) == 1:
        fitted = request.rows.values_of(unpacked(columns[0]))
    elif request.rows.is_held:
        with collecting():
            fitted = _coded_groups(request.rows.data, columns)[1]
    if len(lost := fitted.difference(counts.index)):
        text = (
            f"{count(len(lost), 'group')} of {name!r}, such as {lost.tolist()[0]!r}, are not in "
            "the table: no movers tie them to the leave-out sample."
        )
        notes.append(Doubt(text, [None]))  # which marks no figure
    for note in notes:
        warn(note)
    return notes


def _group_sets(columns: list[Any], rows: CodedRows) -> Iterator[RowSets]:
    with collecting():  # The groups were read before.
        codes, groups = _coded_groups(rows, columns)
    yield RowSets.by_group(list(map(label, groups)), rows, codes)


def _lag_sets(employer: str, by_pair: bool, rows: CodedRows) -> Iterator[RowSets]:
    pairs, term = _moments.period_pairs(rows.focal, employer, by_pair), rows.focal
    for at, name in enumerate(pairs.labels):
        own = pairs.pool[pairs.group] == at
        used = np.bincount(np.append(pairs.first[own], pairs.second[own]), minlength=term.size)
        yield RowSets.of(label(name), rows, used[term.codes] > 0)


def components_by(request: Request, columns: list[Any], errors: str) -> GroupedComponents:
    """Each of the `columns` is a name or a `PackedColumn`."""
    _moments.check_intercepts(request.refits.data, "components_by")
    check_choice("errors", errors, GroupErrors)
    rows = request.observed(design := request.design(), columns)
    codes, groups = _read_groups(rows, columns)
    if request.rows.is_held:
        _cautions.warn_of_made_groups(request.refits, rows, codes, groups.name)
    if design.is_merged and is_nested(rows.focal, codes):
        rows, codes = design.data, _by_firm(rows, codes)[design.data.focal.codes]
    elif design.is_merged:
        with collecting():  # the same sample, whose warnings were just given
            design = request.design(merged=False)
    counts = _counts(design, rows, codes, groups)
    if len(empty := groups[counts["weight"] == 0]):
        raise InputError(
            f"The target weights are zero throughout {count(len(empty), 'group')} of "
            f"{groups.name!r}, such as {empty.tolist()[0]!r}, so there is nothing to decompose."
        )
    forms = _moments.by_group(design, codes)
    notes = [
        "Each group's figures are around its own means, from the one fit. Its residual is what "
        "they leave of its variance.",
        *_doubts(request, columns, counts),
    ]
    shown = [row.quantity.label for row in forms.rows if row.quantity.kind is not Kind.CORRELATION]
    shown = shown[: 3 if len(design.data.sides) == 2 else 1]
    title = f"Variance components by {groups.name}"
    by_firm = None if request.rows.is_held else _by_firm(rows, codes)
    backing = request.backing(design, partial(_group_sets, columns), groups=counts, by_firm=by_firm)
    are_periods = is_named_like_time(rows, str(groups.name), groups)
    return _grouped(
        title, request, design, forms, counts, shown, notes, errors, backing, are_periods
    )


def paired_terms(request: Request, names: Sequence[str], by_level: bool) -> Figures:
    data = request.rows.held("paired_components")
    terms = [data.term(name) for name in names]
    if terms[0] is terms[1] or not all(term.is_intercept for term in terms):
        raise InputError("paired_components needs two different fe() terms, without slopes.")
    for term in terms:
        request.errors.check_term(data, term.name)
        if term not in data.main_terms:
            request = request.with_joint_controls(repr(term.name))
    design = request.design(merged=False)
    forms = _moments.across_terms(design, names, by_level)
    shared = design.data.term(names[0]).levels.intersection(design.data.term(names[1]).levels)
    larger = max(map(design.data.term, names), key=lambda term: term.size)
    if len(shared) < larger.size / 2:
        text = (
            f"Only {len(shared):,} of the {larger.size:,} ids of {larger.name} are in both terms, "
            "and the figures are over those alone. They mean nothing unless an id names the same "
            "firm or person in both columns. For the covariance of the effects that meet in a row, "
            "use variance_components()."
        )
        warn(Doubt(text))
    how = "once" if by_level else "by the mean of its weights in the two"
    note = f"The figures are over the ids that both terms have. Each counts {how}."
    mass = {name: pd.Series(1.0, shared) for name in names}
    behind = partial(weighted_levels, ALL_FIGURES, mass)
    figures = _figures(request, design, forms, {"Common ids": len(shared)}, note)
    return replace(figures, backing=request.backing(design, behind))


def autocovariance(request: Request, by_pair: bool, errors: str) -> GroupedComponents:
    _moments.check_intercepts(request.rows.held("autocovariance"), "autocovariance", 2)
    check_choice("errors", errors, GroupErrors)
    forms, counts = _moments.across_years(design := request.design(), by_pair)
    note = (
        "Each pair of periods is centred on its own, over the levels that have both. These count "
        "by their mean weight in the two."
    )
    name = design.data.focal.name
    title = f"Autocovariance of the effects of {name}"
    backing = request.backing(design, partial(_lag_sets, counts.columns[-1], by_pair))
    return _grouped(
        title, request, design, forms, counts, [f"corr({name})"], [note], errors, backing, False
    )
