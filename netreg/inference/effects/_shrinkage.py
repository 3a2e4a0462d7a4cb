"""Shrink one side's effects toward a regression, jointly on the graph.

The prior ψⱼ ~ (zⱼ'γ, τ²) is one more observation for each level, that ψⱼ − zⱼ'γ is zero, with the
weight 1/τ². The other rows are weighted by their modelled precision, and all else has a flat prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from netreg._errors import InputError, count
from netreg._options import EvalEnv
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.design.arguments._observables import with_observables
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.effects._robust_intervals import robust_critical_values
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import estimate
from netreg.inference.leave_out._moments import around_regression
from netreg.inference.leave_out_se._figures import Sampling, bounded_variance
from netreg.inference.regression._hypothesis import critical_value
from netreg.inference.regression._least_squares import LeastSquares, least_squares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._ridge import prior_rows
from netreg.linalg._absorber import Absorber
from netreg.linalg._algorithm import Algorithm, batches_for
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, as_floats, group_sum
from netreg.linalg.randomized._functionals import Functionals, variances
from netreg.linalg.randomized._signs import normal_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans

_OUTER = 0.45
# The estimate of the squared bias is noisy, so intervals add so many of its standard errors.
_MARGIN = 0.7
# Ranks take this many draws, or as many as are affordable, but at least those that were asked for.
_RANK_DRAWS = 1_000
# The most batches of draws behind the estimate of the risk.
_MAX_BATCHES = 16


def level_observables(
    rows: Callable[[], CodedRows], term: Term, formula: str, eval_env: EvalEnv
) -> Floats:
    """An orthonormal basis for the levels' mean observables, with the constant first.

    `rows` gives those of the sample, which a constant prior does not need.
    """
    constant = np.full((term.size, 1), term.size**-0.5)
    if isinstance(formula, str) and formula.strip() == "1":
        return constant
    data = rows()
    observed, term = with_observables(data, formula, eval_env), data.term(term.name)
    present = observed.sample.mask[data.sample.mask]
    members = abs(term.incidence()[np.flatnonzero(present)]).T
    members = members * (1.0 if observed.weights is None else observed.weights)
    if (absent := members.sum(axis=1) == 0).any():
        raise InputError(
            f"The prior's observables are missing for {count(int(absent.sum()), 'level')} of "
            f"{term.name!r}, such as {term.levels[absent].tolist()[0]!r}. Fill them in."
        )
    means = members @ observed.exog / members.sum(axis=1)[:, None]
    centred = means - means.mean(axis=0)
    varies = (size := np.linalg.norm(centred, axis=0)) > 1e-10 * np.linalg.norm(means, axis=0)
    if not varies.any():
        return constant
    return np.hstack([constant, linalg.orth(centred[:, varies] / size[varies], 1e-8)])


def prior_variance(
    design: LeaveOutDesign, term: Term, basis: Floats, algorithm: Algorithm
) -> float:
    """The leave-out estimate of the levels' variance around their regression on the `basis`."""
    if term.size <= basis.shape[1]:
        raise InputError(
            f"The prior has as many coefficients as the leave-out sample has levels of "
            f"{term.name!r} ({term.size}). Use a shorter one."
        )
    return float(
        estimate(design, around_regression(design, term, basis), algorithm).table.values[0, 2]
    )


@dataclass(frozen=True)
class Posterior:
    """By level. `half_width` is that of the robust interval, and rank 1 is the largest effect."""

    raw: Floats
    prior_mean: Floats
    effect: Floats
    error: Floats
    half_width: Floats
    rank: Ints
    rank_bounds: Ints
    kurtosis: float
    is_exact: bool
    risk: "Risk"


def _precisions(sampling: Sampling) -> Floats:
    """By unit. Rows that share a match effect share the precision of their job's mean."""
    model, job, weights = sampling.variances, sampling.variances.facts.job, sampling.design.weights
    variance = model.sigma + (model.tau * group_sum(job, weights, len(model.tau)))[job]
    if not variance.mean() > 0:
        raise InputError("The model fits exactly, so there is no noise to shrink away.")
    return weights / np.maximum(variance, 1e-3 * variance.mean())


def _with_prior(
    sampling: Sampling, term: Term, basis: Floats, variance: float
) -> tuple[Absorber, LeastSquares]:
    data = sampling.design.data
    plain, prior = (
        data.layout.absorber,
        prior_rows(data.layout, term.name, np.arange(term.size)),
    )
    cells, signs = plain.cells, plain.signs
    if signs is not None:  # the constant is one more node, so that the system stays a Laplacian
        own = data.layout.entries[term.name].start
        prior.columns[:, own], prior.columns[:, 1 - own] = (
            data.layout.columns[term.name].start + np.arange(term.size),
            cells.size,
        )
        signs = np.append(signs, signs[cells.columns[0, 1 - own]])
        rows = SparseRows(np.vstack([cells.columns, prior.columns]), cells.values, len(signs))
        basis = basis[:, 1:]
    else:
        values = as_floats(np.vstack([cells.all_values(), prior.all_values()]))
        rows = SparseRows(np.vstack([cells.columns, prior.columns]), values, cells.size)
    cell = as_codes(np.append(plain.cell, len(cells) + np.arange(term.size)))
    weights = np.append(_precisions(sampling), np.full(term.size, 1 / variance))
    covariates = data.exog[:, sampling.design.fit.kept]
    absorber, x = Absorber(cell, rows, weights, signs), np.zeros((len(cell), 0))
    if covariates.shape[1] + basis.shape[1]:
        x = np.zeros((len(cell), covariates.shape[1] + basis.shape[1]), order="F")
        x[: len(covariates), : covariates.shape[1]] = covariates
        x[len(covariates) :, covariates.shape[1] :] = -basis
    return absorber, least_squares(absorber, np.append(data.endog, np.zeros(term.size)), x, False)


def _normalized(data: CodedRows, term: Term, size: int) -> Functionals:
    """As in `effects`: the first term carries the means of the others."""
    columns, shared = data.layout.columns, np.zeros(size)
    is_first = term.is_intercept and term is data.sides[0]
    others = [t for t in data.terms if t.is_intercept and t is not term]
    for centred in others if is_first else [term]:
        weights = centred.totals(data.weights)
        shared[columns[centred.name]] = (1 if is_first else -1) * weights / weights.sum()
    own = sparse.eye_array(term.size, size, k=columns[term.name].start, format="csr")
    return Functionals(own, sparse.csc_array(shared[:, None]), np.zeros(term.size, np.int32))


@dataclass(frozen=True)
class Risk:
    """Sums over the levels, estimated without any prior: the squared `bias` of the shrunken
    effects, with its standard `error`; and the variances of the `shrunken` and the `raw` ones."""

    bias: float
    error: float
    shrunken: float
    raw: float

    @property
    def ratio(self) -> float:
        """The squared error of the shrunken effects over that of the raw ones."""
        return (max(self.bias, 0.0) + self.shrunken) / self.raw


def _risk(sampling: Sampling, term: Term, absorber: Absorber, fit: LeastSquares) -> Risk:
    """Stein's unbiased estimate of the risk of the `fit` that has the prior.

    Without the prior, that fit is unbiased. So the gap between the two is the bias plus noise. Both
    are linear in the outcome, and draws of the errors show how much the noise adds to its square.
    """
    design, units = sampling.design, sampling.units
    precision, data = _precisions(sampling), design.data
    flat = replace(data, weights=precision).layout.absorber
    fits = (
        (flat, least_squares(flat, data.endog, data.exog[:, design.fit.kept], False)),
        (absorber, fit),
    )
    readers = [_normalized(data, term, own.solver.size) for own, _ in fits]
    rows = [own.cells.take(own.cell[: data.nobs]).tocsr().T for own, _ in fits]

    def effects_of(noise: Floats) -> Floats:
        """What this noise does to the raw effects, and to those of the two fits."""
        raw = units.coefficients(noise * np.sqrt(design.weights / precision)[:, None])
        found, noise = (
            [readers[0].dot(raw[: units.solver.size])],
            noise * np.sqrt(precision)[:, None],
        )
        for (own, fitted), reader, sums in zip(fits, readers, rows):
            slopes = fitted.root @ (fitted.root.T @ (fitted.within[: data.nobs].T @ noise))
            theta = own.solver.solve(sums @ noise, 1e-5) - fitted.loadings.T @ slopes
            found.append(reader.dot(theta))
        return np.array(found)

    batches = batches_for(data.nobs, _MAX_BATCHES)
    blocks = sampling.probes.blocks(Stream.SHRINKAGE_RISK, batches)
    raw, unshrunken, shrunken = np.concatenate([effects_of(block) for block in blocks], axis=2)
    gap = readers[0].dot(fits[0][1].coefs) - readers[1].dot(fit.coefs)
    noise, draws = unshrunken - shrunken, raw.shape[1]
    products = noise.T @ noise if draws < len(gap) else noise @ noise.T
    quadratic = np.sum(products**2)
    if not sampling.probes.are_exact:  # A random draw must not be paired with itself.
        quadratic = (quadratic - np.sum(np.sum(noise**2, axis=0) ** 2)) * draws / (draws - 1)
    variance = bounded_variance(4 * np.sum((gap @ noise) ** 2), 2 * quadratic)
    squares = [float(np.sum(own**2)) for own in (noise, shrunken, raw)]
    return Risk(float(gap @ gap) - squares[0], float(np.sqrt(variance)), *squares[1:])


def _kurtosis(deviation: Floats, reliability: Floats) -> float:
    """Of the prior. Noise dilutes its excess in a shrunken effect by the squared reliability."""
    score = deviation / np.sqrt(reliability)
    score = score**4 / max(np.mean(score**2) ** 2, 1e-300)
    return 3 + max(float(reliability**2 @ (score - 3) / np.sum(reliability**4)), 0.0)


def ranks(values: Floats) -> Ints:
    """Within each row, with 1 for the largest."""
    out = np.empty(values.shape, np.int32)
    np.put_along_axis(out, np.argsort(-values), np.arange(1, values.shape[-1] + 1), axis=-1)
    return out


def _rank_bounds(
    absorber: Absorber,
    functionals: Functionals,
    moved: Floats,
    effect: Floats,
    widening: Floats,
    alpha: float,
    algorithm: Algorithm,
) -> Ints:
    """Quantiles of the ranks in joint draws from the posterior, widened as the intervals are."""
    solver, draws = absorber.solver, max(algorithm.draws, int(np.ceil(4 / alpha)))
    most = replace(algorithm, draws=max(draws, _RANK_DRAWS))
    # A draw passes over the cells about five times, in its solve and in the sorting.
    batches = most.affordable_batches(5 * WIDTH * len(solver.rows), -(-draws // WIDTH))
    sums = solver.gram_root()
    tail = max(int(alpha / 2 * (len(batches) * WIDTH + 1)), 1)

    def one_batch(batch: int) -> Ints:
        rng = algorithm.rng(Stream.RANKS, batch)
        error = functionals.dot(solver.solve(normal_product(sums, rng), 1e-3))
        error += np.einsum("ij,jk->ik", moved, rng.standard_normal((moved.shape[1], WIDTH)))
        return ranks(np.ascontiguousarray(effect + widening * error.T))

    extremes = np.empty((0, len(effect)), np.int32)
    for some in spans(len(batches), 4):
        extremes = np.sort(np.vstack([extremes, *parallel_map(one_batch, batches[some])]), axis=0)
        if len(extremes) > 2 * tail:
            extremes = np.vstack([extremes[:tail], extremes[-tail:]])
    return extremes[[tail - 1, -tail]]


def posterior(
    design: LeaveOutDesign,
    term: Term,
    basis: Floats,
    variance: float,
    alpha: float,
    algorithm: Algorithm,
) -> Posterior:
    """On a connected sample, whose rows need not be such as can be left out."""
    data, rough = design.data, replace(algorithm, draws=1)  # which serves for the weights
    raw = Normalization(data).effects(design.fit)[data.layout.columns[term.name]]
    sampling = Sampling(design, rough)
    absorber, fit = _with_prior(sampling, term, basis, variance)
    solver = absorber.solver
    functionals = _normalized(data, term, solver.size)
    effect = functionals.dot(fit.coefs)
    moved = functionals.dot(fit.loadings.T @ fit.root)
    on_graph = np.maximum(variances(solver, functionals, algorithm)[0], 0)
    whole = np.maximum(on_graph + np.sum(moved**2, axis=1), 1e-12 * variance)
    of_prior = solver.gram.assemble(
        solver.weights * (np.arange(len(solver.rows)) >= len(solver.rows) - term.size)
    )
    bias = np.clip(variances(solver, functionals, rough, of_prior)[0], 0, 0.999 * whole)
    deviation = -fit.resid[-term.size :]
    kurtosis = _kurtosis(deviation, np.clip(1 - whole / variance, 1e-3, 1))
    # That bias is the one of effects that are independent. It is larger if linked levels are alike,
    # so it is raised until its sum is a margin above the estimate that assumes no prior.
    risk = _risk(sampling, term, absorber, fit)
    excess = bias * max((risk.bias + _MARGIN * risk.error) / max(bias.sum(), 1e-300) - 1, 0.0)
    bias, whole, normal = bias + excess, whole + excess, whole
    critical = robust_critical_values(bias / (whole - bias), kurtosis, alpha)
    widening = critical / critical_value(alpha) * np.sqrt(whole / normal)
    bounds = _rank_bounds(absorber, functionals, moved, effect, widening, alpha, algorithm)
    rank, half_width = ranks(effect), critical * np.sqrt(whole)
    ends = len(effect) - np.searchsorted(np.sort(effect), effect + np.outer([1, -1], half_width))
    # Normal draws have tails that skewed effects lack. So in the outer twentieths, a level may take
    # any rank among the shrunken effects that its interval reaches.
    ends = np.where(np.abs(ends / len(effect) - 0.5) > _OUTER, ends + [[1], [0]], rank)
    return Posterior(
        raw,
        effect - deviation,
        effect,
        np.sqrt(normal),
        half_width,
        rank,
        np.array(
            [
                np.minimum.reduce([bounds[0], ends[0], rank]),
                np.maximum.reduce([bounds[1], ends[1], rank]),
            ]
        ),
        kurtosis,
        algorithm.is_exact(solver),
        risk,
    )
