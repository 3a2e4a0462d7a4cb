"""Compare the effects that two independent samples give the same levels (KSS, section 9.3)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._types import Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._sample import Sample
from netreg.design._terms import Term
from netreg.inference.leave_out._forms import QuadraticForm, Stretch
from netreg.inference.leave_out_se._restriction_tests import many_restrictions, nested_matrix
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.regression._least_squares import least_squares, mean
from netreg.inference.regression._restrictions import merge_levels
from netreg.linalg._grouping import group_sum
from netreg.linalg._projection import Algorithm


def _stack(first: CodedRows, second: CodedRows) -> CodedRows:
    """The two samples as one, with no level in common. Each keeps its outcome's deviations only."""

    def join(a: Term, b: Term) -> Term:
        origin = (
            None
            if a.origin is None or b.origin is None
            else np.concatenate([a.origin, b.origin + a.size])
        )
        return replace(
            a,
            codes=np.concatenate([a.codes, b.codes + a.size]),
            levels=pd.RangeIndex(a.size + b.size),
            origin=origin,
        )

    both, n = (first, second), first.nobs + second.nobs
    weights = None
    if any(data.weights is not None for data in both):
        weights = np.concatenate(
            [np.ones(d.nobs) if d.weights is None else d.weights for d in both]
        )
    endog = np.concatenate([d.endog - len(d.terms) // 2 * mean(d.endog, d.weights) for d in both])
    terms = tuple(map(join, first.terms, second.terms))
    return replace(
        first,
        endog=endog,
        exog=np.empty((n, 0)),
        terms=terms,
        weights=weights,
        time=None,
        sample=Sample(np.ones(n, bool), {}),
    )


@dataclass(frozen=True)
class Comparison:
    """The centred effects of the common levels, one row for each sample, and their moments."""

    effects: Floats
    weights: Floats
    plugin: Floats
    corrected: Floats
    statistic: float
    conservative: bool


def compare(
    first: CodedRows,
    second: CodedRows,
    side: int,
    common: list[Ints],
    level: str,
    algorithm: Algorithm,
) -> Comparison:
    """`common` gives the positions of the same levels in each. Neither sample has controls."""
    data = _stack(first, second)
    term, absorber = data.terms[side], data.layout.absorber
    fit = least_squares(absorber, data.endog, data.exog, data.absorbs_intercept)
    sampling = Sampling(data, fit, level, False, algorithm)
    levels = np.array([common[0], common[1] + first.terms[side].size])
    weights = term.totals(data.weights)[levels].sum(axis=0)
    share, columns = weights / weights.sum(), levels + data.layout.columns[term.name].start
    effects = fit.coefs[columns] - fit.coefs[columns] @ share[:, None]
    plugin = effects * share @ effects.T
    corrected = plugin.copy()  # the samples are independent, so their covariance has no bias
    for k, own in enumerate(columns):
        diagonal = group_sum(own, share, sampling.system.solver.pattern.n_values)
        centring = Stretch.of(diagonal[: absorber.cells.size])
        corrected[k, k] = sampling.matrix(
            QuadraticForm(Stretch.of(diagonal), centring, centring)
        ).estimate(sampling.outcome)
    restricted = merge_levels(data, term, levels[1], levels[0])
    if (
        len(data.terms) == 1 and data.edge is None
    ):  # nothing else would absorb the gap between the groups
        group = np.repeat(np.arange(2, dtype=np.int32), [first.nobs, second.nobs])
        restricted = replace(
            restricted, terms=(*restricted.terms, Term("sample", "sample", group, pd.RangeIndex(2)))
        )
    return Comparison(
        effects,
        weights,
        plugin,
        corrected,
        *many_restrictions(sampling, nested_matrix(sampling, restricted), sampling.outcome),
    )
