"""``method="shock_robust"``: errors of effects under node shocks and uneven noise together."""

import numpy as np
from scipy import sparse, special

from netreg._caching import cached_property
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.effects._methods import are_many, check_size, differences
from netreg.inference.effects._shock_methods import ShockMethod
from netreg.inference.leave_out._controls import has_controls
from netreg.inference.leave_out._forms import QuadraticForm
from netreg.inference.node_shocks._robust_forms import form_statistic
from netreg.inference.node_shocks._shock_model import ShockModel
from netreg.inference.node_shocks._sources import Source
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.matrices._products import Products
from netreg.linalg.randomized._functionals import Functionals, mean_and_error


class SpellResponse:
    """How a fit to a panel's rows errs. The errors of the moves add up along each career to those
    of its spells, but for a level that the worker's effect absorbs."""

    def __init__(self, model: ShockModel, fitted: EffectModel) -> None:
        assert model.moves is not None
        self._model, self._fitted, data = model, fitted, fitted.data
        moves, absorber, robust = model.moves, data.layout.absorber, model.robust
        spell, n = moves.destinations(moves.edges), len(moves.spell_rows)
        later, earlier = robust.clusters.left, robust.clusters.right
        follows = spell[later] >= spell[earlier]
        at = spell[later[follows]], earlier[follows]
        summed = sparse.csr_array((1 / model.system.root[at[1]], at), (n, len(spell)))
        self.errors = sparse.csr_array(summed @ robust.fitted)
        weights = absorber.weighted(np.ones(data.nobs))
        self._sums = sparse.csr_array((weights, (moves.spell, np.arange(data.nobs))))
        self._design = (
            sparse.csr_array((weights, (moves.spell, absorber.cell))) @ absorber.cells.tocsr()
        )
        self._basis = self._sums @ fitted.fit.within @ fitted.fit.root
        self._white = sparse.diags_array(group_sum(moves.spell, weights, n) ** -0.5, format="csr")
        # Noise within spells reaches the effects through the controls alone.
        self._within = 0.0
        if has_controls(data, fitted.fit) and data.nobs > n:
            resid = fitted.fit.resid
            resid = resid - group_mean(moves.spell, resid, weights, n)[moves.spell]
            self._within = float(weights @ resid**2) / (data.nobs - n)

    def _squares(self, functionals: Functionals, errors: sparse.csr_array) -> tuple[Floats, Floats]:
        model, solver = self._model, self._fitted.data.layout.absorber.solver
        source = Source(errors, np.ones((errors.shape[1], 1)))
        loadings, algorithm = self._fitted.loadings(), model.algorithm

        def total(rng: np.random.Generator | None) -> Floats:
            out = np.zeros(len(functionals.group))
            for block, mix in source.blocks(rng):
                moved = solver.solve(self._design.T @ block, 1e-8) - loadings @ (
                    self._basis.T @ block
                )
                out += functionals.dot(moved) ** 2 @ mix[:, 0]
            return out

        exact = model.system.is_exact(algorithm, [errors])
        draws = (
            [None]
            if exact
            else [algorithm.rng(Stream.FITTED_ERRORS_BY_SPELL, k) for k in algorithm.batches]
        )
        return mean_and_error(np.array(list(map(total, draws))))

    def variances(self, functionals: Functionals) -> tuple[Floats, Floats]:
        value, error = self._squares(functionals, self.errors)
        if self._within:
            whole = self._fitted.unit_variances(functionals, self._model.algorithm)[0]
            value += self._within * np.maximum(
                whole - self._squares(functionals, self._white)[0], 0
            )
        return value, error

    def covariance(self, contrasts: Floats) -> Floats:
        sums = self._sums @ self._fitted.influence(contrasts)
        moved, white = self.errors.T @ sums, self._white @ sums
        rest = self._fitted.unit_covariance(contrasts) - white.T @ white
        return moved.T @ moved + self._within * rest


class ShockRobustMethod(ShockMethod):
    """Centred on the fit's own effects, whether that was to edges or to a panel's rows."""

    def __init__(self, model: ShockModel, fitted: EffectModel, restrictions: str = "auto") -> None:
        super().__init__(model, fitted)
        self._restrictions = restrictions

    @cached_property
    def _spells(self) -> SpellResponse | None:
        return None if self.model.moves is None else SpellResponse(self.model, self.fitted)

    def estimates(self, term: Term) -> Floats:
        return np.where(self.nodes(term, np.arange(term.size)) < 0, np.nan, self.own_effects)

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        self.warn_of_isolated(term, levels)
        if self._spells is not None:
            value, error = self._spells.variances(self.fitted.functionals(term, levels))
            return np.where(self.nodes(term, levels) < 0, np.nan, value), error
        found = self.model.robust_response
        return self.by_level(found.variances, term, levels), self.by_level(
            found.errors, term, levels
        )

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        on_nodes = self.on_nodes(term, weights)
        check_size(0 if self._spells is None else self.fitted.data.nobs, weights.shape[0])
        if self._spells is not None:
            return self._spells.covariance(self.fitted.contrasts(term, weights))
        return self.model.system.covariance(on_nodes, self.model.robust.fitted)

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        """Wald's test, or the one-sided test that the levels' corrected variance is zero."""
        rank = len(levels) - len(np.unique(component[levels]))
        if not are_many(self._restrictions, rank):
            return self.test(term, differences(term, levels, component), np.zeros(rank), null)
        system, nodes = self.model.system, self.nodes(term, levels)
        self.warn_of_isolated(term, levels)
        nodes = nodes[nodes >= 0]
        rank = len(nodes) - len(np.unique(system.component[nodes]))
        weight = np.zeros(system.term.size)
        # The root of the degree lies between noise, which falls with it, and shocks, which do not.
        weight[nodes] = np.sqrt(system.degree[nodes])
        members = sparse.csr_array((weight, (system.component, np.arange(len(weight)))))
        totals = np.maximum(members.sum(axis=1), 1e-300)
        each = sparse.eye_array(len(weight), format="csr")
        squares = Products(each, each, sparse.csc_array(weight[None]))
        form = QuadraticForm(
            (squares,), (Products(members, members, sparse.csc_array(-1 / totals[None])),)
        )
        z = form_statistic(self.model.robust, form.operator(len(weight)))
        pvalue = float(special.ndtr(-z))
        return HypothesisTest(null, z, pvalue, "normal", rank, method="many restrictions")
