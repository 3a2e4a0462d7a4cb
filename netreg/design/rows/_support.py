"""The rows on which each kind of figure rests, and how many workers and firms those hold."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._quantities import ALL_CONTROLS, Quantity
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._identities import IdCodes
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._terms import Term
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import as_codes, combine, group_count, group_sum


@dataclass(frozen=True)
class PackedSample:
    """The rows of a sample at one bit each, so that a result can afford to keep them."""

    bits: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> "PackedSample":
        return cls(np.packbits(sample.mask))

    @classmethod
    def of_rows(cls, data: CodedRows, chosen: Bools) -> "PackedSample":
        return cls.of(narrow(data.sample, {"": chosen}))

    def among(self, data: CodedRows) -> Bools:
        """For each row of `data`, whether it is ours."""
        return np.unpackbits(self.bits, count=len(data.sample.mask)).view(bool)[data.sample.mask]

    def rows_of(self, data: CodedRows) -> CodedRows:
        return data.narrowed({"": self.among(data)})


@dataclass(frozen=True)
class RowSets:
    """Some disjoint sets of the rows of a table.

    Attributes
    ----------
    names
        One for each set.
    rows, group, weights
        For each member: its position in the user's table, its set, and any weight.
    family
        Sets that share one are the levels of one column, which may be a column of ids.
    """

    names: Sequence[str]
    rows: Ints
    group: Ints
    weights: Floats | None
    family: object = None

    @classmethod
    def of(cls, name: str, data: CodedRows, mass: Floats | Bools | None = None) -> "RowSets":
        """One set: the rows of `data`, or those that have some `mass`, which weights them."""
        rows, weights = np.flatnonzero(data.sample.mask), data.weights
        if mass is not None:
            own = mass > 0
            rows, weights = (
                rows[own],
                (mass if weights is None else mass * weights)[own].astype(float),
            )
        return cls([name], rows, np.zeros(len(rows), np.int32), weights)

    @classmethod
    def by_group(cls, names: Sequence[str], data: CodedRows, group: Ints) -> "RowSets":
        return cls(names, np.flatnonzero(data.sample.mask), as_codes(group), data.weights, "groups")

    def counted(self, ids: IdCodes) -> pd.DataFrame:
        """By set: the `number` of ids, the largest `share` of one, and the `only` one's code."""
        k, ends = len(self.names), len(ids.ends)
        group, unit = np.tile(self.group, ends), np.concatenate([e[self.rows] for e in ids.ends])
        share, only = np.zeros(k), np.full(k, -1)
        if not len(unit):
            return pd.DataFrame({"number": 0, "share": 1.0, "only": only}, self.names)
        pair, heads = combine(unit, group)
        for weights in (None, *([] if self.weights is None else [self.weights])):
            mass = group_sum(
                pair, weights if weights is None else np.tile(weights, ends), len(heads)
            )
            total = group_sum(self.group, weights, k)
            np.maximum.at(share, group[heads], mass / total[group[heads]])
        known = heads[unit[heads] < len(ids.levels)]
        number, only[group[known]] = group_count(group[known], k), unit[known]
        table = {"number": number, "share": share, "only": np.where(number == 1, only, -1)}
        return pd.DataFrame(table, self.names)


def names_of_ids(counted: pd.DataFrame, families: Sequence[object], ids: IdCodes) -> Bools:
    """Which sets are named after the one worker or firm that they hold.

    A name gives one away if it has that id in it, or if most levels of its column are single ones.
    """
    is_single, family = counted["only"].to_numpy() >= 0, pd.Series(list(families), dtype=object)
    levels = pd.Series(is_single).groupby(family)
    found = ((levels.transform("mean") > 0.5) & (levels.transform("size") > 1)).to_numpy(copy=True)
    for at in np.flatnonzero(is_single & ~found):
        name, own = str(counted.index[at]), str(ids.levels[counted["only"].iloc[at]])
        is_telling = len(own) > 2 or own == name or f"{ids.levels.name}" in name
        found[at] = is_telling and bool(re.search(rf"(?<![^\W_]){re.escape(own)}(?![^\W_])", name))
    return found


def _deviations(values: Floats) -> Floats:
    """From the median, which is the value that most rows have if there is such a value."""
    return np.abs(values - np.partition(values, len(values) // 2)[len(values) // 2])


def _off_commonest(codes: Ints) -> Bools:
    return codes != np.bincount(codes).argmax()


def unusual_rows(covariates: Columns, terms: Iterable[Term] = ()) -> Floats:
    """How far each row is from the usual one, in these covariates and terms, which count alike."""
    parts: list[np.ndarray] = list(map(_deviations, covariates.numbers))
    for block in covariates.coded:
        pattern = np.unique(block.table, axis=0, return_inverse=True)[1].ravel()[block.codes]
        is_used = np.count_nonzero(block.table, axis=1)[block.codes] > 0
        parts.append(
            1.0 * _off_commonest(pattern)
            if block.values is None
            else np.abs(block.values) * is_used
        )
    parts += [1.0 * _off_commonest(term.codes) for term in terms]
    return sum((part / (part.sum() or 1.0) for part in parts), np.zeros(covariates.shape[0]))


def _varying_within(values: Floats, term: Term) -> Bools:
    """The rows of the levels within which these values vary."""
    some = np.empty(term.size)
    some[term.codes] = values
    return (group_sum(term.codes, 1.0 * (values != some[term.codes]), term.size) > 0)[term.codes]


def covariate_sets(data: CodedRows, names: Iterable[str] | None = None) -> Iterator[RowSets]:
    """The sets behind each coefficient, every one of which must be large enough.

    They are the rows where the covariate is unusual; for a dummy, the rows of its base; and, since
    effects absorb the rest, the rows of the workers and of the firms within which it varies.
    """
    traits, bases = data.traits, {}
    for name in data.exog_names if names is None else names:
        j = data.exog_names.index(name)
        values, term = data.covariates.column(j), -1 if traits is None else int(traits.term[j])
        if not (far := _deviations(values)).any():
            yield RowSets.of(name, data)
            continue
        yield replace(RowSets.of(name, data, far), family=None if term < 0 else term)
        if len(np.unique(far[far > 0][:1000])) == 1:
            yield RowSets.of(name, data, far == 0)
        else:  # Least squares weights a row by its square.
            yield RowSets.of(name, data, far**2)
        for side in data.sides:  # A name that quotes an id must not leave.
            if (named := side.levels.isin(re.findall(r"['\"]([^'\"]+)['\"]", name))).any():
                yield RowSets.of(name, data, side.codes == named.argmax())
        if traits is not None and term >= 0:
            if term not in bases:
                bases[term] = data.covariates.select(np.flatnonzero(traits.term == term)).is_zero()
            if bases[term].any():
                yield RowSets.of(name, data, bases[term])
        for side in (side for side in data.sides if side.is_intercept):
            if (varies := _varying_within(values, side)).any() and not varies.all():
                yield RowSets.of(name, data, varies)


def control_sets(data: CodedRows) -> Iterator[RowSets]:
    """The sets behind the variance of the controls, and behind that of each term's effects."""
    further = [term for term in data.terms if term not in data.main_terms]
    if data.exog_names or further:
        yield RowSets.of(ALL_CONTROLS, data, unusual_rows(data.covariates, further))
    for term in data.terms:  # The spread of a few effects is made of their gaps from the commonest.
        if term in further or term.size == 2:
            yield RowSets.of(Quantity.effects(term.name).label, data, _off_commonest(term.codes))


def level_sets(names: Sequence[str], term: str, data: CodedRows) -> Iterator[RowSets]:
    """A set for each level of a term, for a figure of each."""
    yield RowSets.by_group(names, data, data.term(term).codes)


def weighted_levels(name: str, mass: Mapping[str, pd.Series], data: CodedRows) -> Iterator[RowSets]:
    """The set behind a figure that gives this `mass` to the levels of some terms, by their ids."""
    for term in map(data.term, mass):
        by_row = mass[term.name].reindex(term.levels, fill_value=0).to_numpy() / term.totals(
            data.weights
        )
        own = by_row[term.codes]
        yield RowSets.of(name, data, own if term.origin is None else own + by_row[term.origin])
