"""How least squares on an edge list responds to each source of error.

Everything is in weighted units: errors are ε = Σₖ σₖ Gₖ ξₖ, with independent standard ξₖ, and a
source is its sparse matrix Gₖ (None for the identity). Each quantity wanted is a sum of squares
over the columns of Gₖ: exactly, a block of columns at a time, or as a mean over random signs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._forms import FormOperator
from netreg.inference.node_shocks._node_forms import NodeForms
from netreg.inference.node_shocks._response_draws import ResponseDraws
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.matrices._grouping import combine, group_sum
from netreg.linalg.randomized._functionals import Functionals, mean_and_error, variances
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

ErrorLoadings: TypeAlias = sparse.csr_array | None

# The relative residual to which draws are solved for. It is far below their simulation error.
_DRAW_TOLERANCE = 1e-4


def _squares(block: Floats, axis: int | None = None) -> Floats:
    return np.einsum({None: "ij,ij->", 0: "ij,ij->j", 1: "ij,ij->i"}[axis], block, block)


@dataclass(frozen=True)
class Response:
    """Expectations under a source of unit variance, with one row for each batch of draws.

    `variances` and their `errors` are by node. `moments` are E‖H'e‖² for each filter H, and
    `traces` are E[(α̂ − α)'A(α̂ − α)] for each form A.
    """

    variances: Floats
    errors: Floats
    moments: Floats
    traces: Floats


class EdgeSystem:
    """The regression y = Bα + Xβ + ε on m edges among n nodes (Sakamoto, 2025, section 2).

    The effects α have mean zero under the weights `centring`, in each component. Those weights are
    the degrees by default.

    Attributes
    ----------
    root : (m,)
        The square roots of the edges' weights, by which all that follows is multiplied.
    incidence, signless : (m, n)
        B, with +1 at an edge's destination and −1 at its origin; and F = |B|.
    basis : (m, k)
        Orthonormal columns that span what B leaves of X.
    loadings : (n, k)
        How far α̂ falls when the coefficient of a column of `basis` rises by one.
    """

    def __init__(self, data: CodedRows, fit: LeastSquares, centring: Floats | None = None) -> None:
        self.data, self.fit, self.term = data, fit, data.focal
        self.solver = data.layout.absorber.solver
        origin, destination = self.term.ends
        self.root = np.ones(data.nobs) if data.weights is None else np.sqrt(data.weights)
        self.inflow = group_sum(destination, data.weights, self.term.size)
        self.outflow = group_sum(origin, data.weights, self.term.size)
        self.degree = self.inflow + self.outflow
        self.incidence = self._ends(1.0, -1.0)
        self.signless = self._ends(1.0, 1.0)
        self.basis = np.ascontiguousarray(fit.within @ fit.root * self.root[:, None])
        found, self.component = self.solver.components()
        centring = self.degree if centring is None else centring
        share = centring / group_sum(self.component, centring, found)[self.component]
        self._means = sparse.csr_array((share, (self.component, np.arange(len(share)))))
        self._members = sparse.csr_array(
            (np.ones(len(share)), self.component, np.arange(len(share) + 1))
        )
        self.loadings = self.centre(fit.loadings.T @ fit.root)
        self.resid = fit.resid * self.root
        self.effects = self.centre(fit.coefs)
        self._balances: dict[Algorithm, tuple[Floats, Floats]] = {}

    def _ends(self, at_destination: float, at_origin: float) -> sparse.csr_array:
        rows = self.term.rows()
        values = self.root[:, None] * [at_destination, at_origin]
        return compact_matrix(replace(rows, values=values).tocsr())

    def centre(self, effects: Floats) -> Floats:
        return effects - (self._means @ effects)[self.component]

    def shocks(self, ratio: float) -> sparse.csr_array:
        """A node's shock enters its outflows once, and its inflows `ratio` times."""
        return self._ends(ratio, 1.0)

    @cached_property
    def local_sums(self) -> sparse.csr_array:
        """F D^(−1/2), which sums the residuals around each node."""
        return sparse.csr_array(self.signless / np.sqrt(self.degree))

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """One shock for each pair of nodes, whichever way its edges run."""
        origin, destination = self.term.ends
        pair, _ = combine(np.minimum(origin, destination), np.maximum(origin, destination))
        return sparse.csr_array((self.root, (np.arange(len(pair)), pair)))

    def is_exact(self, algorithm: Algorithm, sources: Sequence[ErrorLoadings] = ()) -> bool:
        """Whether to solve for each node, and for each column of these sources."""
        columns = self.term.size + sum(source.shape[1] for source in sources if source is not None)
        return algorithm.affords(columns * (self.data.nobs + self.term.size))

    @cached_property
    def _sums(self) -> sparse.csr_array:
        return compact_matrix(self.incidence.T)

    def _solve(self, rhs: Floats, exact: bool) -> Floats:
        solver = self.solver
        if exact:
            return solver.exact().solve(rhs)
        return solver.solve_iteratively(rhs, _DRAW_TOLERANCE)

    def _fit_errors(
        self, errors: Floats, solve: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """The effects and the residuals that these errors give, without covariates."""
        solved = solve(product(self._sums, errors))
        fitted = product(self.incidence, solved)
        return solved, np.subtract(errors, fitted, out=fitted)

    def respond(self, errors: Floats, exact: bool) -> tuple[Floats, Floats]:
        """Regress each column of the errors ε on B and X.

        Parameters
        ----------
        errors : (m, columns)
        exact
            Whether to use the exact inverse, or conjugate gradients to the precision of a draw.

        Returns
        -------
        effects : (n, columns)
            The estimation error α̂ − α.
        resid : (m, columns)
            Mε, where M is the residual maker of B and X.
        """
        return self._respond(errors, partial(self._solve, exact=exact))

    def _respond(self, errors: Floats, solve: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        effects, resid = self._fit_errors(errors, solve)
        effects = self.centre(effects)
        if self.basis.shape[1]:
            slopes = np.einsum("ij,ik->jk", self.basis, errors)
            effects -= np.einsum("ij,jk->ik", self.loadings, slopes)
            resid -= np.einsum("ij,jk->ik", self.basis, slopes)
        return effects, resid

    def influence(self, dense: Floats) -> Floats:
        """H (m × columns), such that dense'(α̂ − α) = H'ε for `dense` (n × columns)."""
        return self._influence(dense, self.solver.solve)

    def drawn_influence(self, dense: Floats, exact: bool) -> Floats:
        """The same, by the solves of `respond`."""
        return self._influence(dense, partial(self._solve, exact=exact))

    def _influence(self, dense: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        out = product(self.incidence, solve(dense - self._means.T @ (self._members.T @ dense)))
        if self.basis.shape[1]:
            out -= np.einsum("ij,jk->ik", self.basis, np.einsum("ij,ik->jk", self.loadings, dense))
        return out

    def covariance(self, weights: sparse.csr_array, source: sparse.csr_array) -> Floats:
        """The covariance H'GG'H of the contrasts ``weights @ α̂``, where H is their `influence` and
        the errors have covariance GG' for G = `source`."""
        out = np.empty((weights.shape[0],) * 2)
        for columns, block in column_blocks(weights.T):
            errors = source @ (source.T @ self.influence(block))
            out[:, columns] = weights @ self._respond(errors, self.solver.solve)[0]
        return (out + out.T) / 2

    def drift(self) -> tuple[float, float]:
        """The constant that the edges share, if the design lacks one; and its standard error."""
        rest = self._respond(self.root[:, None], self.solver.solve)[1][:, 0]
        if (size := rest @ rest) < 1e-6 * (self.root @ self.root):
            return 0.0, 0.0
        constant = rest @ self.resid / size
        scores = rest * (self.resid - constant * rest)
        by_node = self.signless.T @ (scores / self.root)
        variance = max(by_node @ by_node - scores @ scores, scores @ scores)
        return float(constant), float(np.sqrt(variance) / size)

    def balance(self, algorithm: Algorithm) -> tuple[Floats, Floats]:
        """cᵢ = fᵢ'M_B fᵢ/dᵢ (Sakamoto, 2025, section 3.2), and its simulation error.

        Here fᵢ is column i of F, dᵢ the degree, and M_B the residual maker of B. The draws are
        those of white noise, so the balance is kept whenever a response to white noise finds it.
        """
        if self.is_exact(algorithm):
            parts = [
                _squares(self._fit_errors(block, self.solver.exact().solve)[1], 0)
                for _, block in column_blocks(self.local_sums)
            ]
            return np.where(self._one_way, 0.0, np.concatenate(parts)), np.zeros(self.term.size)
        if algorithm not in self._balances:
            self._drawn(None, [], NodeForms([]), algorithm, Stream.WHITE_NOISE)
        return self._balances[algorithm]

    @property
    def _one_way(self) -> Bools:
        return (self.inflow == 0) | (self.outflow == 0)

    def _balance_of(self, left: Floats, explained: Floats) -> tuple[Floats, Floats]:
        # The two parts have mean c and 1 − c. Their ratio stays in [0, 1], and is the more precise.
        total = (left + explained).mean(axis=0, dtype=float)
        share = left.mean(axis=0, dtype=float) / total
        error = mean_and_error(left - share * (left + explained))[1] / total
        return np.where(self._one_way, 0.0, share), np.where(self._one_way, 0.0, error)

    def _drawn(
        self,
        source: ErrorLoadings,
        filters: Sequence[ErrorLoadings],
        forms: NodeForms,
        algorithm: Algorithm,
        stream: Stream,
    ) -> Response:
        sums = None
        if source is None:
            m, sums, stream = len(self.root), self.local_sums, Stream.WHITE_NOISE
            source = sparse.csr_array((np.ones(m), self.canonical, np.arange(m + 1)))
        draws = ResponseDraws(
            self.solver,
            incidence=self.incidence,
            basis=self.basis,
            means=self._means,
            shifts=compact_matrix(sparse.hstack([self._members, sparse.csr_array(self.loadings)])),
            source=source,
            filters=filters,
            forms=forms,
            tolerance=_DRAW_TOLERANCE,
            sums=sums,
        )
        _ = self.solver.slow_modes  # before threads ask for them
        label = "Shocks" if sums is None else "Balance"
        found = algorithm.executor.map(
            lambda k: draws(algorithm.rng(stream, k)), algorithm.batches, label
        )
        if sums is not None:
            parts = np.array([batch.balance_parts for batch in found])
            self._balances[algorithm] = self._balance_of(parts[:, 0], parts[:, 1])
        return Response(
            *mean_and_error(np.array([batch.variances for batch in found])),
            moments=np.array([batch.moments for batch in found]),
            traces=np.array([batch.traces for batch in found]),
        )

    @cached_property
    def canonical(self) -> Ints:
        """Each edge's rank in an order that does not depend on the order of the rows."""
        keys = (self.data.endog, *self.data.exog.T, self.root, self.data.layout.absorber.cell)
        rank = np.empty(len(self.root), np.int64)
        rank[np.lexsort(keys)] = np.arange(len(rank))
        return rank

    def response(
        self,
        source: ErrorLoadings,
        filters: Sequence[ErrorLoadings],
        forms: Sequence[FormOperator],
        algorithm: Algorithm,
        exact: bool,
        stream: Stream,
    ) -> Response:
        """What errors ε = Gξ add to the variances of the effects, the moments and the forms.

        Each is E‖Tξ‖² = ‖T‖²_F for some matrix T: a sum over the columns of G if `exact`, and
        otherwise Hutchinson's estimator, with random signs for ξ.

        Parameters
        ----------
        source : (m, columns) or None
            G. None stands for white noise, which always draws from `Stream.WHITE_NOISE`.
        filters : each (m, columns) or None
            The H of each moment ‖H'e‖² of the residuals e. None stands for e'e.
        forms
            The A of each quadratic form α'Aα.
        """
        if exact and source is None:
            return self._exact_white_noise(filters, forms)
        together = NodeForms.of(forms)
        if not exact:
            return self._drawn(source, filters, together, algorithm, stream)
        by_node, moments, traces = (np.zeros(n) for n in (self.term.size, len(filters), len(forms)))
        for _, block in column_blocks(source):
            effects, resid = self.respond(block, True)
            by_node += _squares(effects, 1)
            moments += [_squares(resid if h is None else h.T @ resid) for h in filters]
            traces += together.traces(effects)[:, 0]
        return Response(by_node, np.zeros(self.term.size), moments[None], traces[None])

    def white_noise_variances(self, algorithm: Algorithm) -> tuple[Floats, Floats]:
        """L*ᵢᵢ and the covariates' part, from the selected inverse."""
        own = sparse.eye_array(self.term.size, format="csr")
        functionals = Functionals(own, sparse.csc_array(-self._means.T), self.component)
        value, error = variances(self.solver, functionals, algorithm)
        return value + _squares(self.loadings, 1), error

    def _exact_white_noise(
        self, filters: Sequence[ErrorLoadings], forms: Sequence[FormOperator]
    ) -> Response:
        """The identity has a column for each edge, so go by the nodes and the filters instead."""
        n = self.term.size
        df_resid = self.data.nobs - (n - self._means.shape[0]) - self.basis.shape[1]
        moments = [
            df_resid
            if h is None
            else sum(_squares(self.respond(b, True)[1]) for _, b in column_blocks(h))
            for h in filters
        ]
        traces = np.array([np.sum(self.loadings * (form @ self.loadings)) for form in forms])
        for nodes, block in column_blocks(sparse.eye_array(n)) if forms else ():
            solved = self.solver.exact().solve(block)  # no form depends on the normalization
            traces += [np.trace((form @ solved)[nodes]) for form in forms]
        by_node = self.white_noise_variances(Algorithm("exact"))
        return Response(*by_node, np.array([moments], float), traces[None])


def column_blocks(matrix: sparse.sparray) -> Iterator[tuple[slice, Floats]]:
    by_column = sparse.csc_array(matrix)
    for columns in track(spans(matrix.shape[1], WIDTH), "Exact responses"):
        yield columns, by_column[:, columns].toarray(order="C")
