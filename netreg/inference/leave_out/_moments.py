"""The variances and covariances behind each kind of table, as quadratic forms on a design."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError
from netreg._quantities import CONTROLS, OUTCOME, RESIDUAL, Kind, Quantity
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.table._time import period_numbers
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._forms import (
    Groups,
    QuadraticForm,
    level_reading,
    members_of,
    reading_of,
)
from netreg.inference.leave_out._table import FITTED, TableRow, VariancePart, VarianceParts
from netreg.inference.regression._least_squares import mean
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import pair_components
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import combine, compact
from netreg.linalg.matrices._products import Products


@dataclass(frozen=True, eq=False)
class SecondMoment:
    """A variance or a covariance for each of some groups.

    Attributes
    ----------
    form
        Its part that the units of the design show.
    terms
        The terms, or the controls, on which it depends.
    known
        By form, its part from the spread of the controls within the units.
    of_stayers
        For a merged panel, up to two matrices of forms × stayers' units. They hold the weights
        that it gives to the sums Σ W d² and Σ W d c over each unit's stayers, where d and c are
        deviations of the stayer's effect and of its controls.
    of_controls
        For a single form that reads subtracted controls, its derivative in their coefficients.
    """

    form: QuadraticForm
    terms: frozenset[str]
    known: Floats | float = 0.0
    of_stayers: tuple[sparse.csr_array | None, sparse.csr_array | None] = (None, None)
    of_controls: Floats | None = None

    def within_units(self, design: LeaveOutDesign) -> Floats:
        """Forms × the three estimators: all that the spread within the units adds to the form."""
        found = np.zeros((self.form.size, 3)) + np.reshape(self.known, (-1, 1))
        if design.panel is not None and (weights := self.of_stayers[0]) is not None:
            found += weights @ design.panel.stayers.spread(design.error_variance)
        return found

    def plugin(self, design: LeaveOutDesign) -> Floats:
        return self.form.at(design.theta) + self.within_units(design)[:, 0]


@dataclass
class FormTable:
    """The `rows` of a table, and the `moments` behind them, under any keys.

    The forms may need `extra` entries of the inverse. A form that moves with the level of the
    effects has its own `theta`, from an outcome that is not centred.
    """

    moments: dict[Any, SecondMoment] = field(default_factory=dict)
    rows: list[TableRow] = field(default_factory=list)
    extra: tuple[Ints, Ints] | None = None
    theta: Floats | None = None


def check_intercepts(data: CodedRows, what: str, sides: int = 1) -> None:
    if len(data.sides) < sides or not all(term.is_intercept for term in data.main_terms):
        wanted = "two fe() terms" if sides == 2 else "fe() terms"
        raise InputError(f"{what} needs {wanted} with no slopes, as in fe(worker) + fe(firm).")


class MomentBuilder:
    """Writes the moments of a design's observations. `shown` names further terms that have rows of
    their own, and so are not among the controls."""

    def __init__(self, design: LeaveOutDesign, shown: Sequence[str] = ()) -> None:
        self.design, data = design, design.data
        self.terms = (*data.main_terms, *map(data.term, shown))
        self._size, observations = len(design.theta), design.observations
        self._readings = {term.name: self._of_term(term) for term in self.terms}
        if observations.controls is not None:
            column = np.full((len(observations.controls), 1), self._size - 1, np.int32)
            known = SparseRows(column, observations.controls[:, None], self._size)
            self._readings[CONTROLS] = reading_of(known, self._size)
        elif len(design.fit.kept) or len(data.terms) > len(self.terms):
            self._readings[CONTROLS] = self._fitted([t for t in data.terms if t not in self.terms])
        self.everyone = self.groups(np.zeros(data.nobs, np.int32))

    def _of_term(self, term: Term) -> sparse.csr_array:
        """Each observation's effect, or its slope. For an edge it is the difference of two."""
        layout, of_units = self.design.data.layout, self.design.observations.of_units
        reading = level_reading(layout, term.name, of_units(term.codes), self._size)
        if term.origin is not None:
            return reading - level_reading(layout, term.name, of_units(term.origin), self._size)
        return reading

    def _fitted(self, terms: Sequence[Term]) -> sparse.csr_array:
        """What these terms, and any covariates in the design, add to each unit's outcome."""
        data, fit = self.design.data, self.design.fit
        slopes = len(fit.coefs) + np.arange(len(fit.kept), dtype=np.int32)
        values = (data.exog[:, fit.kept] - fit.centre) @ fit.root
        reading = reading_of(SparseRows(np.tile(slopes, (data.nobs, 1)), values, 0), self._size)
        for term in terms:
            own = self._of_term(term)
            reading = reading + (own if term.slope is None else own * term.slope[:, None])
        return sparse.csr_array(reading)

    def reading(self, name: str) -> sparse.csr_array:
        if name == FITTED and name not in self._readings:
            whole = self.design.observations.unit is None
            own = [self._readings[term.name] for term in self.terms]
            self._readings[name] = (
                self._fitted(self.design.data.terms) if whole else sum(own[1:], own[0])
            )
        return self._readings[name]

    def parts(self, by_level: bool = False) -> VarianceParts:
        return VarianceParts.of(self.terms, by_level, CONTROLS in self._readings)

    def groups(self, of_units: Ints) -> Groups:
        observations = self.design.observations
        return Groups(observations.of_units(of_units), observations.weights)

    def _firm_weights(self, groups: Groups, pool: Ints | None) -> sparse.csr_array:
        """Forms × firms: the weight of a sum over a firm's rows. Groups must hold whole firms."""
        firms = self.design.data.focal
        group = np.empty(firms.size, np.int32)
        group[firms.codes] = groups.group
        mass = groups.mass[group]
        by_group = members_of(group, 1 / np.where(mass > 0, mass, np.inf), groups.size)
        return sparse.csr_array(groups.pooling(pool) @ by_group)

    def within(self, part: VariancePart, groups: Groups, pool: Ints | None = None) -> SecondMoment:
        """The part within each group, or its mean over each `pool` of groups."""
        design, names = self.design, (part.first, part.second)
        form = groups.within(self.reading(part.first), self.reading(part.second), pool)
        moment, worker = SecondMoment(form, frozenset(names)), design.data.sides[0].name
        if design.panel is None or not design.is_merged or not set(names) <= {worker, CONTROLS}:
            return moment
        stayers, by_firm = design.panel.stayers, self._firm_weights(groups, pool)
        if part.first == CONTROLS:
            return replace(moment, known=by_firm @ self._spread[1])
        counted = design.target[design.data.nobs - design.n_stayers :] / stayers.weight
        weights = sparse.csr_array(by_firm[:, design.panel.stayer_firms] * counted)
        if part.second == CONTROLS:
            known = weights @ stayers.squares[1, 2]
            return replace(moment, known=known, of_stayers=(None, weights))
        return replace(moment, of_stayers=(weights, None))

    @property
    def _spread(self) -> Floats:
        assert self.design.observations.spread is not None
        return self.design.observations.spread

    def between(self, part: VariancePart, groups: Groups) -> SecondMoment:
        form = groups.between(self.reading(part.first), self.reading(part.second))
        return SecondMoment(form, frozenset([part.first, part.second]))

    def over_levels(
        self, term: Term, weights: Floats | None, sets: Ints | None = None
    ) -> SecondMoment:
        """The variance of a term's effects over its levels, or its mean within their `sets`."""
        own = level_reading(self.design.data.layout, term.name, np.arange(term.size), self._size)
        groups = Groups.single(term.size, weights) if sets is None else Groups(sets, weights)
        pool = None if sets is None else np.zeros(groups.size, np.int32)
        return SecondMoment(groups.within(own, own, pool), frozenset([term.name]))

    def of_everyone(self, part: VariancePart) -> SecondMoment:
        """The part in the whole sample. The nodes of an edge count by their degrees."""
        term = next((t for t in self.terms if t.name == part.first == part.second), None)
        if term is not None and (part.by_level or term.origin is not None):
            degrees = None if part.by_level else term.totals(self.design.target)
            return self.over_levels(term, degrees)
        return self.within(part, self.everyone)

    def outcome_variances(self, groups: Groups) -> tuple[Floats, Floats]:
        """The outcome's variance within each group, and that between the groups."""
        design = self.design
        within, between = groups.variances(design.observations.outcome)
        if design.is_merged:
            within += self._firm_weights(groups, None) @ self._spread[0]
        return within, between

    def rows(self, by_level: bool = False) -> list[TableRow]:
        """Subtracted controls have standard errors in the whole sample's table alone."""
        return self.parts(by_level).rows(self.design.subtracted is None)


def _closed(rows: list[TableRow], total: Floats, between: bool = False) -> list[TableRow]:
    """With the residual, which is what these rows leave of the `total`, and the total itself."""
    rest: dict[Any, float] = {}
    for row in (row for row in rows if row.over is None):
        times = 2.0 if row.quantity.kind is Kind.COVARIANCE else 1.0
        rest |= {key: rest.get(key, 0.0) - times * own for key, own in row.moments.items()}
    closing = [(RESIDUAL, {key: times for key, times in rest.items() if times}), (OUTCOME, {})]
    return rows + [
        TableRow(Quantity.var(name), moments, total, has_error=False, between=between)
        for name, moments in closing
    ]


def check_identified(data: CodedRows, names: Sequence[str]) -> None:
    """Each of these further terms must be identified up to one constant."""
    for term in map(data.term, names):
        normalization = Normalization(data)
        is_free = normalization.free[data.layout.columns[term.name]].any()
        if is_free or normalization.components(term).any():
            raise InputError(
                f"var({term.name}) is not identified: some of its levels cannot be told apart from "
                "the other effects. Merge its rare levels, or leave it as part of xb."
            )


def _with_derivative(
    moment: SecondMoment, part: VariancePart, builder: MomentBuilder
) -> SecondMoment:
    """cov(a, xb) moves with the coefficients of subtracted controls by Σw(a − ā)x/Σw."""
    design = builder.design
    assert design.subtracted is not None
    noise, total = design.subtracted.noise, design.weights.sum()
    if part.first == CONTROLS:
        return replace(moment, of_controls=2 * noise.with_fit / total)
    own = builder.reading(part.first) @ design.theta
    if (unit := design.observations.unit) is not None:
        own = np.bincount(unit, own) / np.bincount(unit)
    derivative = noise.means.T @ (
        noise.root_weight * (own - np.average(own, weights=design.weights))
    )
    if moment.of_stayers[1] is not None:
        derivative += noise.with_stayers[0].sum(axis=0)
    return replace(moment, of_controls=derivative / total)


def decomposition(
    design: LeaveOutDesign, by_level: bool = False, shown: Sequence[str] = ()
) -> FormTable:
    """The decomposition of the whole sample's variance."""
    check_identified(design.data, shown)
    builder, table = MomentBuilder(design, shown), FormTable()
    parts = builder.parts(by_level)
    for part in parts.needed:
        moment = builder.of_everyone(part)
        if part.second == CONTROLS and design.subtracted is not None and not design.has_target:
            moment = _with_derivative(moment, part, builder)
        table.moments[part] = moment
    total = float(builder.outcome_variances(builder.everyone)[0][0])
    resid = design.rss / design.weights.sum() - mean(design.fit.resid, design.data.weights) ** 2
    if design.has_target:  # under which the residuals are not orthogonal to the fit
        times = {p: p.times for p in parts.shown} if parts.additive else {parts.needed[-1]: 1.0}
        resid = total - sum(t * table.moments[p].plugin(design)[0] for p, t in times.items())
    rows = builder.rows(by_level) if design.has_target else parts.rows()
    table.rows = rows + parts.closing_rows(resid, total)
    return table


def by_group(design: LeaveOutDesign, group: Ints) -> FormTable:
    """Each group's decomposition around its own means, and that of those means.

    `group` has a code for each of the design's observations.
    """
    builder, groups = MomentBuilder(design), Groups(group, design.observations.weights)
    table, (within, between), of_means = FormTable(), builder.outcome_variances(groups), []
    for part in builder.parts().shown:
        table.moments[part] = builder.within(part, groups)
        table.moments[part, "between"] = builder.between(part, groups)
        has_error = design.subtracted is None or part.second != CONTROLS
        of_means.append(TableRow(part.quantity, {(part, "between"): 1.0}, has_error=has_error))
    of_means = [replace(row, between=True) for row in of_means]
    table.rows = _closed(builder.rows(), within) + _closed(of_means, between, True)
    return table


def between_and_within(design: LeaveOutDesign) -> FormTable:
    """The workers' variance between and within firms (Song, Price, Guvenen, Bloom and von Wachter,
    2019)."""
    builder, (worker, firm) = MomentBuilder(design), (term.name for term in design.data.sides)
    parts, whole = builder.parts(), VariancePart(worker, worker)
    table = FormTable({part: builder.within(part, builder.everyone) for part in parts.shown})
    table.moments["means"] = builder.between(whole, builder.groups(design.data.focal.codes))
    rows = [row for row in builder.rows()[1:] if row.over is None]
    rows[2:2] = [
        TableRow(Quantity.var(f"mean {worker}", worker), {"means": 1.0}),
        TableRow(
            Quantity.var(f"{worker} within {firm}", worker, firm), {whole: 1.0, "means": -1.0}
        ),
    ]
    table.rows = _closed(rows, builder.outcome_variances(builder.everyone)[0])
    return table


def within_sets(design: LeaveOutDesign, by_level: bool) -> FormTable:
    """Every part within the connected sets, and the variance of the sets' mean fitted values."""
    builder, data = MomentBuilder(design), design.data
    of_levels = pair_components(*data.sides)[1:]
    sets = builder.groups(of_levels[1][data.focal.codes])
    pool, parts = np.zeros(sets.size, np.int32), builder.parts()
    table = FormTable({part: builder.within(part, sets, pool) for part in parts.shown})
    names = [*parts.names, *([CONTROLS] if parts.has_controls else [])]
    fitted = sum(map(builder.reading, names[1:]), builder.reading(names[0]))
    table.moments["sets"] = SecondMoment(sets.between(fitted, fitted), frozenset(names))
    within, between = builder.outcome_variances(sets)
    rows = [*builder.rows(), TableRow(Quantity.other("between sets"), {"sets": 1.0})]
    table.rows = _closed(rows, sets.pooling(pool) @ within + between)
    if by_level:
        remainder: dict[Any, float] = {}
        for at, (term, codes) in enumerate(zip(data.sides, of_levels)):
            part = VariancePart(term.name, term.name, by_level=True)
            table.moments[part] = builder.over_levels(term, None, codes)
            table.rows[at] = TableRow(part.quantity, {part: 1.0})
            remainder |= {replace(part, by_level=False): 1.0, part: -1.0}
        table.rows.insert(-1, TableRow(Quantity.other("remainder"), remainder, has_error=False))
    return table


@dataclass(frozen=True)
class PeriodPairs:
    """Every pair of periods in which a firm has an effect.

    `first` and `second` are the two levels of each pair, `firm` is its firm, and `group` numbers
    its two periods. Each group has a `pool`, which is its figure among the `labels`.
    """

    first: Ints
    second: Ints
    firm: Ints
    group: Ints
    pool: Ints
    labels: pd.Index


def period_pairs(term: Term, employer: str, by_pair: bool) -> PeriodPairs:
    """For a term such as ``fe(firm:year)``, with a figure for each lag or each pair of periods."""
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
    earlier, later = period[first[heads]], period[second[heads]]
    if np.bincount(group)[earlier < later].max(initial=0) < 2:
        raise InputError(f"No two {employer} levels are in the leave-out sample in two periods.")
    clock = period_numbers(periods)
    lags, pool = np.unique(clock[later] - clock[earlier], return_inverse=True)
    labels = pd.Index(lags, name="lag")
    if by_pair:
        names = [f"{a} and {b}" for a, b in zip(periods[earlier], periods[later])]
        labels, pool = pd.Index(names, name=periods.name), np.arange(len(heads))
    return PeriodPairs(first, second, pairs["firm"].to_numpy(), group, pool, labels)


def across_years(design: LeaveOutDesign, by_pair: bool) -> tuple[FormTable, pd.DataFrame]:
    """Covariances of one firm's effects in two periods, by lag or by pair of periods.

    Each pair of periods is centred on its own, over the firms that have both, and a firm counts
    by the mean of its two weights. Also returns the counts behind each figure.
    """
    assert design.jobs is not None
    data, term, employer = design.data, design.data.focal, design.jobs.employer
    pairs, weight = period_pairs(term, employer, by_pair), term.totals(design.target)
    first, second, pool = pairs.first, pairs.second, pairs.pool
    groups = Groups(pairs.group, (weight[first] + weight[second]) / 2)

    start, size = data.layout.columns[term.name].start, len(design.theta)
    left, right = (level_reading(data.layout, term.name, at, size) for at in (first, second))
    readings = {"both": (left, right), "earlier": (left, left), "later": (right, right)}
    own = frozenset([term.name])
    table = FormTable(
        {key: SecondMoment(groups.within(*pair, pool), own) for key, pair in readings.items()},
        [
            TableRow(Quantity.cov(term.name), {"both": 1.0}),
            TableRow(Quantity.corr(term.name), {"both": 1.0}, over=("earlier", "later")),
        ],
        extra=(first + start, second + start),
    )
    rows = design.firm_rows[first]
    counts = pd.DataFrame({"rows": rows, employer: pairs.firm})
    counts = counts.groupby(pool[pairs.group]).agg({"rows": "sum", employer: "nunique"})
    return table, counts.astype(np.int64).set_axis(pairs.labels)


def common_levels(first: Term, second: Term) -> tuple[Ints, Ints]:
    """Where the ids that two terms share lie among the levels of each."""
    at = second.levels.get_indexer(first.levels)
    if (n := int(np.sum(at >= 0))) < 3:
        raise InputError(
            f"The terms {first.name!r} and {second.name!r} have {n} ids in common in the leave-out "
            "sample, and need at least 3. Both columns must name the same firms by the same ids."
        )
    return np.flatnonzero(at >= 0), at[at >= 0]


def across_terms(design: LeaveOutDesign, names: Sequence[str], by_level: bool) -> FormTable:
    """The variances and the covariance of two terms' effects, over the ids that both have.

    An id counts once, or else by the mean of its weights in the two terms.
    """
    data, terms = design.data, [design.data.term(name) for name in names]
    check_identified(data, [term.name for term in terms if term not in data.main_terms])
    places, readings, columns = common_levels(*terms), {}, []
    mass = np.zeros(len(places[0]))
    for term, at in zip(terms, places):
        readings[term.name] = level_reading(data.layout, term.name, at, len(design.theta))
        mass = mass + term.totals(design.target)[at]
        columns.append(at + data.layout.columns[term.name].start)
    ids = Groups.single(len(places[0]), None if by_level else mass)
    parts = VarianceParts.of(terms, False, False)
    moments = {
        p: SecondMoment(ids.within(readings[p.first], readings[p.second]), frozenset(names))
        for p in parts.shown
    }
    return FormTable(dict(moments), parts.rows(), extra=(columns[0], columns[1]))


def around_regression(design: LeaveOutDesign, term: Term, basis: Floats) -> FormTable:
    """The variance of a term's effects around their regression on an orthonormal `basis`, which has
    a row for each level."""
    own = level_reading(design.data.layout, term.name, np.arange(term.size), len(design.theta))
    fitted, df = sparse.csr_array(sparse.csr_array(basis.T) @ own), term.size - basis.shape[1]
    local = Products(own, own, sparse.csc_array(np.full((1, term.size), 1 / df)))
    remote = Products(fitted, fitted, sparse.csc_array(np.full((1, basis.shape[1]), -1 / df)))
    moment = SecondMoment(QuadraticForm((local,), (remote,)), frozenset([term.name]))
    return FormTable({term.name: moment}, [TableRow(Quantity.var(term.name), {term.name: 1.0})])


def moves_with_level(data: CodedRows, matrix: sparse.csr_array) -> bool:
    """Whether a form in all the effects changes with the constant that the first term carries."""
    first = data.sides[0]
    ones = np.concatenate([np.full(t.size, t is first and t.is_intercept) for t in data.terms])
    return bool((np.abs(matrix @ (1.0 * ones)) > 1e-10 * (abs(matrix) @ ones)).any())


def user_form(design: LeaveOutDesign, matrix: sparse.csr_array, row: Quantity) -> FormTable:
    """α'Aα, for a symmetric A and the normalized effects α of all the terms, side by side.

    The normalization takes the solver's effects a to α = a − Σ(g'a)u. Each g'a is a term's weighted
    mean, and u moves that constant to another term. Each adds a product of means to the form.
    """
    data, size = design.data, len(design.theta)
    layout, normalization = data.layout, Normalization(data)
    effects = sparse.vstack(
        [level_reading(layout, t.name, np.arange(t.size), size) for t in data.terms], "csr"
    )
    ends = np.cumsum([0, *(term.size for term in data.terms)])
    place = dict(zip(data.terms, map(slice, ends, ends[1:])))
    u, g = np.zeros((2, max(len(normalization.shifts), 1), ends[-1]))
    for k, shift in enumerate(normalization.shifts):
        weights = normalization.weights(shift.term)
        u[k, place[shift.term]], g[k, place[shift.term]] = 1.0, weights / weights.sum()
        if shift.anchor is not None:
            u[k, place[shift.anchor]] = -1.0
    image = u @ matrix
    left, right = (sparse.csr_array(v) @ effects for v in (2 * image - image @ u.T @ g, g))
    used = np.flatnonzero(np.diff(matrix.indptr))
    local = Products(
        effects[used], matrix[used] @ effects, sparse.csc_array(np.ones((1, len(used))))
    )
    form = QuadraticForm(
        (local,), (Products(left, right, sparse.csc_array(-np.ones((1, len(u))))),)
    )
    terms = frozenset(t.name for t, own in place.items() if matrix[own].nnz)
    theta = None
    if moves_with_level(data, matrix):
        theta = design.theta.copy()
        theta[layout.columns[data.sides[0].name]] += design.fit.level
    pairs = sparse.coo_array(abs(local.left).T @ abs(local.right))
    extra = pairs.row, pairs.col
    return FormTable({row: SecondMoment(form, terms)}, [TableRow(row, {row: 1.0})], extra, theta)
