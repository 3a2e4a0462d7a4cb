"""Sandwich covariances of the covariates' coefficients."""

from collections.abc import Sequence

import numpy as np

from netreg._types import Bools, Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.regression._least_squares import LeastSquares, cross_product
from netreg.inference.regression._rank import is_nested, needed_terms
from netreg.linalg._absorber import Absorber
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import combine
from netreg.linalg.randomized._leverage import SATURATED, unit_leverages
from netreg.linalg.runtime._threads import spans

# The most scores, as clusters × covariates, that are held at once. They take 0.8 GB.
MAX_SCORES = 100_000_000


def row_sandwich(fit: LeastSquares, variances: Floats) -> Floats:
    """The covariance when row i's weighted error, wᵢεᵢ, has the given variance."""
    return fit.root @ cross_product(fit.within @ fit.root, variances) @ fit.root.T


def leverages(
    absorber: Absorber, fit: LeastSquares | None, algorithm: Algorithm, solver: Solver | None = None
) -> Floats:
    """Pᵢᵢ of each row, from the effects and, if `fit` is given, its covariates. A `solver` has
    further rows after the absorber's cells."""
    solver = solver or absorber.solver
    heaviest = np.zeros(len(solver.rows))
    if absorber.weights is None:
        heaviest[: len(absorber.cells)] = 1
    else:
        np.maximum.at(heaviest, absorber.cell, absorber.weights)
    unit = unit_leverages(solver, algorithm, heaviest)[absorber.cell]
    return row_leverages(unit, fit, absorber.weights)


def row_leverages(unit: Floats, fit: LeastSquares | None, weights: Floats | None) -> Floats:
    """From each row's leverage on the effects, per unit of weight."""
    if fit is not None and len(fit.kept):
        basis = fit.within @ fit.root
        unit += np.einsum("ij,ij->i", basis, basis)
    return unit if weights is None else unit * weights


def leverage_adjusted(
    kind: str, centred: Floats, resid: Floats, weights: Floats | None, leverage: Floats
) -> tuple[Floats, Bools]:
    """Variances of wᵢεᵢ by HC2, HC3 or leave-out (KSS, Remarks 1 and 2), for a `centred` outcome.

    Also marks the rows of leverage one, whose variance nothing reveals. It is set to zero.
    """
    saturated = leverage >= 1 - SATURATED
    inflation = np.divide(1, 1 - leverage, out=np.zeros(len(resid)), where=~saturated)
    other = centred if kind == "leave_out" else resid
    variances = other * resid * (inflation**2 if kind == "HC3" else inflation)
    return (variances if weights is None else variances * weights**2), saturated


def adjusted(
    kind: str, centred: Floats, fit: LeastSquares, weights: Floats | None, leverage: Floats
) -> Floats:
    """Two sums over rows: the covariance, and the part of the bread from rows of leverage one."""
    variances, saturated = leverage_adjusted(kind, centred, fit.resid, weights, leverage)
    covariance = row_sandwich(fit, variances)
    basis = fit.within[saturated] @ fit.root
    hidden = cross_product(basis, None if weights is None else weights[saturated])
    return np.array([covariance, fit.root @ hidden @ fit.root.T])


def cluster_scores(fit: LeastSquares, weighted_resid: Floats, codes: Ints, size: int) -> Floats:
    """Σ wᵢeᵢx̃ᵢ within each cluster, with the covariates made orthonormal."""
    return fit.covariates.sums(codes, size, weighted_resid, fit.root)


def clustered(fit: LeastSquares, weighted_resid: Floats, clusters: Sequence[Ints]) -> Floats:
    """One-way, or two-way as in Cameron, Gelbach and Miller (2011), with no small-sample factor."""
    signed = [(1.0, codes) for codes in clusters]
    if len(clusters) == 2:
        signed.append((-1.0, combine(clusters[0], clusters[1])[0]))
    meat = np.zeros((len(fit.kept), len(fit.kept)))
    for sign, codes in signed:
        size = int(codes.max()) + 1
        for span in spans(size, max(MAX_SCORES // len(meat), 1)):
            n = span.stop - span.start  # the other clusters are summed as one more, and dropped
            own = codes
            if n < size:
                own = np.where((codes >= span.start) & (codes < span.stop), codes - span.start, n)
            scores = cluster_scores(fit, weighted_resid, own, n + 1)[:n]
            meat += sign * (scores.T @ scores)
    return fit.root @ meat @ fit.root.T


def unnested_parameters(terms: Sequence[Term], clusters: Sequence[Ints]) -> int:
    """The effects that count in the small-sample factor, by the default rule of fixest.

    A term nested in the clusters counts for nothing, any other for its levels less one (all of
    them for slopes), and the constant for one. So that redundant effects change nothing, a term
    that another spans counts for nothing either.
    """
    terms = needed_terms(terms)
    counted = [t for t in terms if not any(is_nested(t, codes) for codes in clusters)]
    constant = any(term.is_intercept for term in terms)
    return sum(term.size - (term.slope is None) for term in counted) + constant


def dyadic(fit: LeastSquares, weighted_resid: Floats, term: Term) -> tuple[Floats, Floats]:
    """Allow for any dependence between edges that share a node (Aronow, Samii and Assenova, 2015).

    Also returns the version that counts each pair of nodes twice, which is never negative.
    """
    origin, destination = term.ends
    by_node = sum(cluster_scores(fit, weighted_resid, end, term.size) for end in term.ends)
    pair, heads = combine(np.minimum(origin, destination), np.maximum(origin, destination))
    by_node, by_pair = (
        scores @ fit.root.T
        for scores in (by_node, cluster_scores(fit, weighted_resid, pair, len(heads)))
    )
    return by_node.T @ by_node - by_pair.T @ by_pair, by_node.T @ by_node
