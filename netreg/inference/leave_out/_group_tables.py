"""Decompositions by group, between and within firms, within connected sets, and across years."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.inference.leave_out._families import Family, Grouping, Parameters, Readout, TableRow
from netreg.inference.leave_out._parts import CONTROLS, VariancePart, VarianceParts
from netreg.inference.regression._rank import pair_components
from netreg.linalg.matrices._grouping import combine, compact

BETWEEN, BETWEEN_SETS, TOTAL = "between ", "between sets", "var(y)"


@dataclass
class FamilyTable:
    """Its `rows`, and the `families` behind them. Local products need the `extra` entries."""

    families: dict[str, Family] = field(default_factory=dict)
    rows: dict[str, TableRow] = field(default_factory=dict)
    extra: tuple[Ints, Ints] | None = None

    def add(self, label: str, family: Family, is_corrected: bool = True) -> None:
        self.families[label] = family
        self.rows[label] = TableRow({label: 1.0}, has_error=is_corrected)

    def close(self, total: Floats, prefix: str = "") -> None:
        """Add the residual, which is what the rows of this prefix leave of the total."""
        left: dict[str, float] = {}
        for label, row in self.rows.items():
            if row.over is None and label.startswith(prefix):
                times = 2.0 if label.removeprefix(prefix).startswith("cov(") else 1.0
                left |= {k: left.get(k, 0.0) - times * v for k, v in row.terms.items()}
        left = {name: times for name, times in left.items() if times}
        self.rows[f"{prefix}var(resid)"] = TableRow(left, total, has_error=False)
        self.rows[prefix + TOTAL] = TableRow({}, total, has_error=False)


def check_intercepts(data: CodedRows, what: str, sides: int = 1) -> None:
    if len(data.sides) < sides or not all(term.is_intercept for term in data.main_terms):
        wanted = "two fe() terms" if sides == 2 else "fe() terms"
        raise InputError(f"{what} needs {wanted} with no slopes, as in fe(worker) + fe(firm).")


class _Builder:
    def __init__(self, parameters: Parameters) -> None:
        self.table, self._settled = FamilyTable(), parameters.settled
        data, controls = parameters.settled.data, parameters.controls
        self.readings = {term.name: parameters.at(term, term.codes) for term in data.main_terms}
        self.parts = VarianceParts.of(data.main_terms, False, controls is not None)
        if controls is not None:
            self.readings[CONTROLS] = controls

    def add_parts(
        self,
        parts: list[VariancePart],
        moment: Callable[[Readout, Readout], Family],
        prefix: str = "",
    ) -> None:
        for part in parts:
            family = moment(self.readings[part.first], self.readings[part.second])
            is_corrected = self._settled.joint or part.second != CONTROLS
            self.table.add(prefix + part.label, family, is_corrected)

    def add_decomposition(self, moment: Callable[[Readout, Readout], Family]) -> None:
        self.add_parts(self.parts.of_effects, moment)
        for pair in self.parts.pairs:
            over = f"var({pair.first})", f"var({pair.second})"
            self.table.rows["corr" + pair.label[3:]] = TableRow({pair.label: 1.0}, over=over)
        self.add_parts(self.parts.of_controls, moment)

    @property
    def outcome(self) -> Floats:
        merged, outcome = self._settled.merged, self._settled.data.endog
        return outcome if merged is None or merged.controls is None else outcome + merged.controls


def _add_merged(table: FamilyTable, parameters: Parameters, grouping: Grouping) -> Floats:
    """Put back what merging lost, for groups of firms. Returns its part of their var(y)."""
    settled, merged = parameters.settled, parameters.settled.merged
    assert merged is not None
    firms, label = settled.data.focal, f"var({settled.data.sides[0].name})"
    group = np.empty(firms.size, np.int32)
    group[firms.codes] = grouping.group
    mean = sparse.csr_array((1 / grouping.mass[group], (group, np.arange(firms.size))))
    hidden = {name: np.outer(mean @ merged.spread[name], [1, 1, 1]) for name in merged.spread}
    # A stayer's error moves its own effect, and its group's mean, and nothing else.
    of_mean, total = mean @ merged.left_out / grouping.mass, grouping.mass.sum()
    hidden[label][:, 1] -= mean @ np.maximum(merged.count - 1, 0) * merged.error_variance
    hidden[label][:, 2] -= mean @ merged.left_out_by_weight - of_mean
    between = grouping.mass @ of_mean / total - merged.left_out.sum() / total**2
    hidden[BETWEEN + label] = np.array([[0, 0, -between]])
    for name in hidden.keys() & table.families.keys():
        stayers = mean if name == label else None
        table.families[name] = replace(
            table.families[name], hidden=hidden[name], hidden_stayers=stayers
        )
    return hidden[TOTAL][:, 0]


def by_group(parameters: Parameters, group: Ints) -> FamilyTable:
    """Each group's decomposition around its own means, and that of those means."""
    builder, grouping = _Builder(parameters), Grouping(group, parameters.settled.data.weights)
    table, (within, between) = builder.table, grouping.variances(builder.outcome)
    builder.add_decomposition(grouping.within)
    own, table.rows = table.rows, {}
    builder.add_parts(
        builder.parts.of_effects + builder.parts.of_controls, grouping.between, BETWEEN
    )
    table.close(between, BETWEEN)
    if parameters.settled.merged is not None:
        within = within + _add_merged(table, parameters, grouping)
    rest, table.rows = table.rows, own
    table.close(within)
    table.rows |= rest
    return table


def of_everyone(parameters: Parameters) -> FamilyTable:
    """The variances of the effects and their covariance, as one group."""
    builder, data = _Builder(parameters), parameters.settled.data
    everyone = Grouping(np.zeros(data.nobs, np.int32), data.weights)
    builder.add_parts(builder.parts.of_effects, everyone.within)
    return builder.table


def between_and_within(parameters: Parameters) -> FamilyTable:
    """Song, Price, Guvenen, Bloom and von Wachter (2019)."""
    builder, data = _Builder(parameters), parameters.settled.data
    table, (worker, firm) = builder.table, (term.name for term in data.sides)
    everyone = Grouping(np.zeros(data.nobs, np.int32), data.weights)
    builder.add_parts(builder.parts.of_effects, everyone.within)
    own, mean = builder.readings[worker], f"var(mean {worker})"
    table.add(mean, (firms := Grouping(data.focal.codes, data.weights)).between(own, own))
    del table.rows[f"var({worker})"]
    table.rows[f"var({worker} within {firm})"] = TableRow({f"var({worker})": 1.0, mean: -1.0})
    builder.add_parts(builder.parts.of_controls, everyone.within)
    total = everyone.variances(builder.outcome)[0]
    if parameters.settled.merged is not None:
        between = FamilyTable({f"{BETWEEN}var({worker})": table.families[mean]})
        _add_merged(between, parameters, firms)
        (table.families[mean],) = between.families.values()
        total = total + _add_merged(table, parameters, everyone)
    table.close(total)
    return table


def connected_sets(data: CodedRows) -> Ints:
    """By row."""
    return pair_components(*data.sides)[2][data.focal.codes]


def within_sets(parameters: Parameters, by_level: bool) -> FamilyTable:
    """Every part within the connected sets, and the variance of the sets' mean fitted values."""
    builder, data = _Builder(parameters), parameters.settled.data
    table, sets = builder.table, Grouping(connected_sets(data), data.weights)
    pool = np.zeros(sets.size, np.int32)
    builder.add_decomposition(lambda first, second: sets.within(first, second, pool))
    fitted = reduce(add, builder.readings.values())
    table.add(BETWEEN_SETS, sets.between(fitted, fitted))
    within, between = sets.variances(data.endog)
    table.close(sets.pooling(pool) @ within + between)
    if by_level:
        remainder: dict[str, float] = {}
        for term in data.main_terms:
            own, label = builder.readings[term.name], f"var({term.name})"
            share = (1.0 if data.weights is None else data.weights) / term.totals(data.weights)[
                term.codes
            ]
            table.families[f"level {label}"] = Grouping(sets.group, share).within(own, own, pool)
            table.rows[label] = TableRow({f"level {label}": 1.0})
            remainder |= {label: 1.0, f"level {label}": -1.0}
        total = table.rows.pop(TOTAL)
        table.rows |= {"remainder": TableRow(remainder, has_error=False), TOTAL: total}
    return table


def across_years(parameters: Parameters, by_pair: bool) -> tuple[FamilyTable, pd.DataFrame]:
    """Covariances of one firm's effects in two periods, by lag or by pair of periods.

    Each pair of periods is centred on its own, over the firms that have both, and a firm counts
    by the mean of its two weights. Also returns the counts behind each figure.
    """
    data = parameters.settled.data
    term, employer = data.focal, Jobs.of(data).employer
    levels = term.levels
    if levels.nlevels != 2 or employer not in levels.names:
        raise InputError(
            "autocovariance needs an effect for each firm and period, as in fe(worker) + "
            f"fe(firm:year); the second term is {term.name!r}."
        )
    side = levels.names.index(employer)
    period, used = compact(np.asarray(levels.codes[1 - side]), len(levels.levels[1 - side]))
    periods = levels.levels[1 - side][used]
    cells = pd.DataFrame({"firm": levels.codes[side], "at": np.arange(term.size), "t": period})
    pairs = cells.merge(cells, on="firm").query("t_x <= t_y")
    first, second = pairs["at_x"].to_numpy(), pairs["at_y"].to_numpy()
    group, heads = combine(period[first], period[second])
    if np.bincount(group)[period[first[heads]] < period[second[heads]]].max(initial=0) < 2:
        raise InputError(f"No two {employer} levels are in the leave-out sample in two periods.")
    weight = term.totals(data.weights)
    grouping = Grouping(group, (weight[first] + weight[second]) / 2)
    earlier, later = period[first[heads]], period[second[heads]]
    clock = periods.to_numpy() if periods.dtype.kind in "iu" else np.arange(len(periods))
    lags, pool = np.unique(clock[later] - clock[earlier], return_inverse=True)
    labels = pd.Index(lags, name="lag")
    if by_pair:
        names = [f"{a} and {b}" for a, b in zip(periods[earlier], periods[later])]
        labels, pool = pd.Index(names, name=periods.name), np.arange(len(heads))
    start = parameters.design.layout.columns[term.name].start
    table = FamilyTable(extra=(first + start, second + start))
    left, right = parameters.at(term, first), parameters.at(term, second)
    label = f"cov({term.name})"
    table.add(label, grouping.within(left, right, pool))
    table.families["earlier"] = grouping.within(left, left, pool)
    table.families["later"] = grouping.within(right, right, pool)
    table.rows[f"corr({term.name})"] = TableRow({label: 1.0}, over=("earlier", "later"))
    counts = pd.DataFrame({"rows": term.totals(None)[first], employer: pairs["firm"].to_numpy()})
    counts = counts.groupby(pool[group]).agg({"rows": "sum", employer: "nunique"})
    return table, counts.astype(np.int64).set_axis(labels)
