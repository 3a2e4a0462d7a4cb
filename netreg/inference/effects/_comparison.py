"""Compare the effects that two independent samples give the same levels (KSS, section 9.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, warn
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.inference.effects._restriction_tests import many_restrictions, nested_matrix
from netreg.inference.effects._unit_errors import UnitErrors
from netreg.inference.leave_out._clusters import UserClusters
from netreg.inference.leave_out._controls import ControlFit, net_of_controls
from netreg.inference.leave_out._forms import Groups, level_reading
from netreg.inference.leave_out._sample import ErrorModel, Refit, Refits
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.regression._least_squares import mean
from netreg.inference.regression._restrictions import merge_levels
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import group_sum


def _block(values: Floats, rows: slice, n: int) -> Floats:
    out = np.zeros((n, *values.shape[1:]), order="F")
    out[rows] = values
    return out


def stack(first: CodedRows, second: CodedRows) -> CodedRows:
    """Two samples with the same main terms as one, with no level or coefficient in common. Where
    those span a constant, each keeps its outcome's deviations only."""

    def join(a: Term, b: Term) -> Term:
        codes = np.concatenate([a.codes, b.codes + a.size])
        joined = replace(a, codes=codes, levels=_side_by_side(a.levels, b.levels))
        if a.origin is None or b.origin is None:
            return joined
        return replace(joined, origin=np.concatenate([a.origin, b.origin + a.size]))

    both, n = (first, second), first.nobs + second.nobs
    rows = slice(first.nobs), slice(first.nobs, n)
    terms = list(map(join, first.main_terms, second.main_terms))
    further = [[term for term in data.terms if term not in data.main_terms] for data in both]
    for k, pair in enumerate(zip_longest(*further)):
        if None in pair or not all(term.is_intercept for term in pair):
            raise InputError(
                "To keep further effects in a comparison, both fits need as many, without slopes. "
                "Use controls='partial'."
            )
        terms.append(replace(join(*pair), name=f"control {k}", group=f"control {k}"))
    weights = None
    if any(data.weights is not None for data in both):
        weights = np.concatenate(
            [np.ones(d.nobs) if d.weights is None else d.weights for d in both]
        )
    exog = np.hstack([_block(data.exog, own, n) for data, own in zip(both, rows)])
    return replace(
        first,
        endog=np.concatenate(
            [d.endog - d.absorbs_intercept * mean(d.endog, d.weights) for d in both]
        ),
        covariates=Columns.of(np.asfortranarray(exog)),
        exog_names=tuple(f"{name} {k}" for k, data in enumerate(both) for name in data.exog_names),
        terms=tuple(terms),
        weights=weights,
        time=None,
        sample=Sample(np.ones(n, bool), {}),
    )


def _side_by_side(first: pd.Index, second: pd.Index) -> pd.Index:
    """Labels that keep which levels share a firm, and nothing else."""
    if not isinstance(first, pd.MultiIndex):
        return pd.RangeIndex(len(first) + len(second))
    parts = [np.append(a, b.astype(int) + a.max() + 1) for a, b in zip(first.codes, second.codes)]
    return pd.MultiIndex.from_arrays(parts, names=first.names)


def comparable_samples(
    both: Sequence[Refits], name: str, models: Sequence[ErrorModel]
) -> list[CodedRows]:
    """Each fit's leave-out sample: with its controls if either needs them, and else net of them."""

    def bias(controls: ControlFit) -> float:
        return max(controls.for_components, controls.for_test(name, controls.data.term(name).size))

    def pruned(refits: Refits, errors: ErrorModel) -> tuple[Refit, str]:
        refit, rule = refits.leave_out_refit(errors)
        if errors.level == "cluster":  # some of which the graph alone does not show to be stuck
            refit = Refit(refits.data, refits.design(errors, rule).sample, refits.fit.kept)
        return refit, rule

    def rows(refits: Refits, errors: ErrorModel, refit: Refit, rule: str) -> CodedRows:
        if refit.controls is None:
            return refit.data.with_main_terms(refit.data.endog)
        if not joint:
            return net_of_controls(refit.data, refit.fit)
        design = refits.design(replace(errors, controls="joint"), rule)
        data, kept = design.data, design.fit.kept
        names = tuple(data.exog_names[j] for j in kept)
        return data.with_values(covariates=data.covariates.select(kept), exog_names=names)

    found = list(map(pruned, both, models))
    joint = any([models[0].is_joint(refit, bias) for refit, _ in found])  # noqa: C419 - each may warn
    return [rows(refits, errors, *own) for refits, errors, own in zip(both, models, found)]


def _stacked_errors(models: Sequence[ErrorModel], samples: Sequence[CodedRows]) -> ErrorModel:
    """For the rows of both samples, one after the other."""
    first, second = (model.clusters for model in models)
    if first is None or second is None:
        return models[0]
    own, other = first.among(samples[0]), second.among(samples[1])
    codes = np.append(own, other + own.max() + 1)
    clusters = UserClusters(first.name, codes, pd.RangeIndex(codes.max() + 1))
    return replace(models[0], clusters=clusters)


@dataclass(frozen=True)
class Comparison:
    """The centred effects of the common levels, one row for each sample, and their moments.

    `levels` are their positions in the `term` of the two samples' joint `sampling`.
    """

    effects: Floats
    weights: Floats
    plugin: Floats
    corrected: Floats
    statistic: float
    joint: bool
    sampling: Sampling
    term: Term
    levels: Ints

    def gap(self, reference: Bools) -> tuple[Floats, Floats]:
        """With errors: the gap in mean effects; sorting at the first sample's effects, and pay
        setting over the second's rows; and the two the other way round (Card, Cardoso and Kline,
        2016). Each sample's effects have mean zero over its own rows at the `reference` levels."""
        data, fit = self.sampling.design.data, self.sampling.design.fit
        mass = self.term.totals(data.weights)[self.levels]
        share, base = (m / m.sum(axis=1, keepdims=True) for m in (mass, mass * reference))

        def mean(effects: int, rows: int) -> Floats:
            return group_sum(self.levels[effects], share[rows] - base[effects], self.term.size)

        own, other, first, second = mean(0, 0), mean(1, 1), mean(0, 1), mean(1, 0)
        weights = np.array([own - other, own - first, first - other, second - other, own - second])
        units = UnitErrors(self.sampling, self.term.name)
        influence = units.influence(sparse.csr_array(weights))
        variances = units.covariance(influence, units.modelled).diagonal()
        return weights @ fit.coefs[data.layout.columns[self.term.name]], np.sqrt(variances)


def compare(
    first: CodedRows,
    second: CodedRows,
    side: int,
    common: list[Ints],
    models: Sequence[ErrorModel],
) -> Comparison:
    """`common` gives the positions of the same levels in each. Any controls stay in the design."""
    rows, errors = stack(first, second), _stacked_errors(models, (first, second))
    refit = Refit(rows, rows.sample, np.arange(len(rows.exog_names)))
    design = refit.design(errors, refit.controls is not None, rows.terms[side] is rows.focal)
    data, fit, sampling = design.data, design.fit, Sampling(design, errors.algorithm)
    term = data.terms[side]
    levels = np.array([common[0], common[1] + first.main_terms[side].size])
    weights = term.totals(data.weights)[levels].sum(axis=0)
    share, columns = weights / weights.sum(), levels + data.layout.columns[term.name].start
    effects = fit.coefs[columns] - fit.coefs[columns] @ share[:, None]
    plugin = effects * share @ effects.T
    corrected = plugin.copy()  # the samples are independent, so their covariance has no bias
    for k, own in enumerate(levels):
        reading = level_reading(data.layout, term.name, own, len(design.theta))
        matrix = sampling.matrix(Groups.single(len(own), share).within(reading, reading))
        corrected[k, k] = matrix.estimates(design.outcome)[1]
    restricted = merge_levels(data, term, levels[1], levels[0])
    if (
        len(data.sides) == 1 and data.edge is None
    ):  # nothing else would absorb the gap between the groups
        group = np.repeat(np.arange(2, dtype=np.int32), [first.nobs, second.nobs])
        restricted = replace(
            restricted, terms=(*restricted.terms, Term("sample", "sample", group, pd.RangeIndex(2)))
        )
    statistic = np.nan
    if design.fits_exactly:
        warn("The test of equality is NaN, because the models fit exactly.")
    else:
        gap = nested_matrix(sampling, restricted, fit.kept)
        statistic = many_restrictions(sampling, gap, design.outcome)
    return Comparison(
        effects,
        weights,
        plugin,
        corrected,
        statistic,
        design.is_joint,
        sampling,
        term,
        levels,
    )
