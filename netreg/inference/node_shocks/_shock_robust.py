"""The `shock_robust` estimator: node shocks, together with noise of any variances.

A quadratic form y'By, less its leave-out correction by mover, is free of the noise. What remains of
its bias is linear in the shocks' variances. Those are piecewise linear in log degree, and are found
from forms that are corrected in the same way: the squared sums of residuals around the nodes.

The noise also has a model. It serves for intervals, and for the movers who cannot be left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.design.rows._moves import SpellLinks
from netreg.inference.leave_out._forms import FormOperator
from netreg.inference.leave_out._units import Clusters, JointCovariates, Units
from netreg.inference.node_shocks._moments import too_few_cycles
from netreg.inference.node_shocks._node_forms import NodeForms
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.node_shocks._sources import Source, degree_hats, noise_source
from netreg.inference.regression._variance_fit import not_negative
from netreg.linalg._algorithm import MIN_BATCHES, Algorithm
from netreg.linalg.matrices._blocks import product
from netreg.linalg.matrices._grouping import compact
from netreg.linalg.matrices._outer import add_mixed_at
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map, spans

# About how many features and forms there are.
_PASSES = 16
# A node with two edges has a shock that looks just like their noise, and one with three nearly so.
_LEAST_EDGES = 4
# A batch solves for about so many blocks of draws, for all its features and forms.
_BLOCKS = 8
# So however dear the batches are, one is taken for every so many that the user asks for.
_LEAST_SHARE = 16
# Where bottlenecks leave a form's trace with a larger relative error than this, which would show in
# its standard error, more batches follow: up to one for every so many that the user asks for.
_TRACE_ERROR, _MOST_SHARE = 0.006, 4
# For node shocks and pair shocks: the streams of their errors, and of their moments' entries.
_SHOCK_STREAMS = (
    (Stream.ROBUST_NODE_SHOCKS, Stream.NODE_MOMENT_ENTRIES),
    (Stream.ROBUST_PAIR_SHOCKS, Stream.PAIR_MOMENT_ENTRIES),
)


@dataclass(frozen=True)
class Expectations:
    """All but the last two have one item for each batch of draws.

    Attributes
    ----------
    plain, robust
        Filters × sources: the expected moments, before and after the leave-out correction.
    traces
        Forms × sources: the bias that the correction leaves.
    corrections
        Of the moments and then the forms, for the fitted outcome.
    blocks
        Pairs of a mover's edges × (filters, then forms): the entries of each B.
    n_shocks
        The shocks' features come first, and those of the noise after them.
    """

    plain: Floats
    robust: Floats
    traces: Floats
    corrections: Floats
    blocks: Floats
    n_shocks: int

    def inverse(self, robust: Floats) -> Floats:
        """R⁺ for R = `robust`, which turns the corrected moments into unbiased variances γ̂.

        R is block triangular, because noise does not enter the corrected moments of the shocks.
        """
        k, size = self.n_shocks, np.sqrt(np.maximum(self.plain.mean(axis=0).diagonal(), 1e-300))
        scaled, out = robust / size / size[:, None], np.zeros(robust.shape)
        out[:k, :k] = np.linalg.pinv(scaled[:k, :k], 1e-6)
        out[k:, k:] = np.linalg.pinv(scaled[k:, k:], 1e-3)
        out[k:, :k] = -out[k:, k:] @ scaled[k:, :k] @ out[:k, :k]
        return out / size / size[:, None]

    def biases(
        self, moments: Floats, robust: Floats, traces: Floats, corrections: Floats
    ) -> Floats:
        """By form: its leave-out correction plus Σₖ γ̂ₖ tr(CGₖ), from the observed `moments`."""
        j = len(moments)
        return corrections[j:] + traces @ self.inverse(robust) @ (moments - corrections[:j])


@dataclass(frozen=True)
class _Batch:
    """One batch's share of `Expectations`, and each probe's trace of each form."""

    plain: Floats
    robust: Floats
    traces: Floats
    corrections: Floats
    by_probe: Floats


class ShockRobust:
    """The sources of error on an edge list, and the movers that are left out.

    The errors have covariance Σₖ γₖGₖ, with one Gₖ for each feature of each source. For a form
    y'By, let B̃ hold the entries of B within movers, M̃ those of the residual maker M, and

        C = B − (B̃M̃⁻¹M + MM̃⁻¹B̃)/2.

    Then y'Cy is the leave-out estimate of Kline, Saggio and Sølvsten (2020), with movers as the
    clusters. Its bias is Σₖ γₖ tr(CGₖ), to which only the shocks contribute, unless some mover
    cannot be left out.

    Parameters
    ----------
    links
        The spells at the ends of each edge, for a panel.
    ratio
        How strongly a node's shock enters its inflows, relative to its outflows.
    pair_shocks
        Whether the edges of a pair of nodes also share a shock.
    """

    def __init__(
        self,
        system: EdgeSystem,
        links: SpellLinks | None,
        ratio: float,
        pair_shocks: bool,
        algorithm: Algorithm,
    ) -> None:
        self.system, hats = system, degree_hats(system, _LEAST_EDGES)
        of_noise = degree_hats(system, 0)
        self.noise = noise_source(system, of_noise, links)
        self.n_hats, self._n_noise_hats = hats.shape[1], of_noise.shape[1]
        pairs = [Source.even(system.pairs)] if pair_shocks else []
        self.shocks = [Source(system.shocks(ratio), hats), *pairs]
        self.filters = [s.as_filter() for s in (Source(system.signless, hats), *pairs, self.noise)]
        self.n_shocks, m = sum(source.size for source in self.shocks), len(system.root)
        mover = np.arange(m) if links is None else compact(links.mover, links.mover.max() + 1)[0]
        self.clusters = Clusters.of(mover)
        # Each exact column also passes over the edges once for each feature and form.
        columns = 4 * system.term.size + self.noise.base.shape[1]
        self.is_exact = algorithm.affords(columns * m * _PASSES)
        asked = len(algorithm.batches)
        work = _BLOCKS * WIDTH * m * _PASSES
        self._batches = algorithm.affordable_batches(work, least=asked // _LEAST_SHARE)
        self._most_batches = asked // _MOST_SHARE
        self.algorithm = replace(algorithm.for_many_solves(), draws=len(self._batches) * WIDTH)
        self._solves_exactly = self.is_exact or self.algorithm.is_exact(system.solver)

    @cached_property
    def units(self) -> Units:
        data, clusters = self.system.data, self.clusters
        absorber, covariates = (
            data.layout.absorber,
            JointCovariates.of(self.system.fit, data.weights),
        )
        return Units(absorber, clusters, clusters.solver(absorber), self.algorithm, covariates)

    def respond(self, errors: Floats) -> tuple[Floats, Floats]:
        return self.system.respond(errors, self._solves_exactly)

    def influence(self, dense: Floats) -> Floats:
        return self.system.drawn_influence(dense, self._solves_exactly)

    @property
    def outcome(self) -> Floats:
        """Net of the covariates."""
        return self.system.incidence @ self.system.effects + self.system.resid

    def moments(self, resid: Floats) -> Floats:
        return np.concatenate([source.moments(resid) for source in self.filters])

    def _add_pairs(self, left: Floats, right: Floats, mix: Floats, out: Floats) -> None:
        """To each row of `out`, that `mix` of the columns' products within movers."""
        add_mixed_at(self.clusters.left, self.clusters.right, left, right, mix, out)

    @cached_property
    def _mirror(self) -> Ints:
        """Each pair's place with its edges swapped."""
        places = self.clusters.blocks(np.arange(len(self.clusters.left), dtype=float))
        return np.concatenate([block.swapaxes(1, 2).ravel() for _, block in places]).astype(int)

    @cached_property
    def _left_out(self) -> Floats:
        """The leave-out estimate of the noise's covariance, by pair of a mover's edges."""
        error = self.units.leave_out @ self.system.resid
        return self.outcome[self.clusters.left] * error[self.clusters.right]

    @cached_property
    def _lost(self) -> Floats:
        """Pairs × features of the noise: what of its covariance `left_out` cannot see."""
        units, noise, (i, j) = self.units, self.noise, (self.clusters.left, self.clusters.right)
        lost = np.zeros((len(i), noise.size))
        if (saturated := units.saturated[i]).any():
            own = np.flatnonzero(units.saturated)
            unit = sparse.eye_array(units.n, format="csr")[own]
            unseen = unit - (unit - units.clusters.matrix(units.hat)[own]) @ units.leave_out
            sums = unseen @ noise.base
            for k, gamma in enumerate(np.eye(noise.size)):
                unknown = sparse.csr_array(
                    sparse.csr_array(sums * (noise.features @ gamma)) @ noise.transposed
                )
                lost[saturated, k] = unknown[np.searchsorted(own, i[saturated]), j[saturated]]
        return lost

    def _form_blocks(
        self, forms: NodeForms, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Forms × pairs: the entries of XZAZX', as the mean of XZSr (XZAS⁻¹r)' over probes r. And
        forms × probes: the trace by each, if they are random.

        The noise is least if S² is like the diagonal of A, which is flat or grows with the degree.
        """
        n, degree = self.system.term.size, self.system.degree
        of_basis = np.zeros((len(forms.basis), len(self.clusters.left)))
        by_probe = np.zeros((len(forms.basis), WIDTH))
        scales = np.ones((n, 1)), np.sqrt(degree)[:, None]
        squares = (form.local.diagonal() ** 2 for form in forms.basis)
        by_degree = [rng is not None and a @ (degree.mean() / degree) < a.sum() for a in squares]
        nodes = Source.even(sparse.eye_array(n, format="csr"))
        for unit, mix in nodes.blocks(rng) if forms.basis else ():
            left = {k: self.influence(unit * scales[k]) for k in set(map(int, by_degree))}
            for at, (form, k) in enumerate(zip(forms.basis, map(int, by_degree))):
                right = self.influence(form @ (unit / scales[k]))
                self._add_pairs(left[k], right, mix, of_basis[at:])
                if rng is not None:
                    by_probe[at] = np.einsum("ij,ij->j", left[k], right)
        of_basis += of_basis[:, self._mirror]
        return np.einsum("ij,jk->ik", forms.mix / 2, of_basis), by_probe

    def _batch(self, forms: NodeForms, batch: int | None) -> tuple[_Batch, Floats]:
        """tr(BGₖ) and tr(CGₖ) for every moment and form B, and the entries B̃ (pairs × B).

        They differ by tr(B̃M̃⁻¹MGₖ), the product of `blocks`, which holds each B̃, and `crossed`,
        which holds the entries of each GₖMM̃⁻¹ within movers. The two take independent draws, so
        that their product is unbiased. With a `batch` of None, all sums are exact.
        """

        def rng(stream: Stream) -> np.random.Generator | None:
            return None if batch is None else self.algorithm.rng(stream, batch)

        k, n_pairs, size = self.n_shocks, len(self.clusters.left), self.n_shocks + self.noise.size
        plain, traces = np.zeros((size, size)), np.zeros((len(forms), size))
        crossed, blocks, stop = np.zeros((k, n_pairs)), np.zeros((size + len(forms), n_pairs)), 0
        for source, moment, (of_errors, of_entries) in zip(
            self.shocks, self.filters, _SHOCK_STREAMS
        ):
            own = slice(stop, stop := stop + source.size)
            for errors, mix in source.blocks(rng(of_errors)):
                effects, resid = self.respond(errors)
                plain[:, own] += self.moments(resid) @ mix
                traces[:, own] += forms.traces(effects, mix)
                self._add_pairs(errors, product(self.units.leave_out, resid), mix, crossed[own])
            for errors, mix in moment.blocks(rng(of_entries)):
                resid = self.respond(errors)[1]
                self._add_pairs(resid, resid, mix, blocks[own])
        for errors, mix in self.noise.blocks(rng(Stream.ROBUST_NOISE)):
            plain[:, k:] += self.moments(self.respond(errors)[1]) @ mix
        blocks[size:], by_probe = self._form_blocks(forms, rng(Stream.FORM_ENTRIES))
        robust = plain.copy()
        robust[:k, k:] = 0
        robust[:k, :k] -= blocks[:k] @ crossed.T
        traces[:, :k] -= blocks[size:] @ crossed.T
        traces[:, k:] = blocks[size:] @ self._lost
        found = _Batch(
            plain=plain,
            robust=robust,
            traces=traces,
            corrections=blocks @ self._left_out,
            by_probe=by_probe,
        )
        return found, blocks.T

    def prepare(self) -> None:
        """Work out what all batches share, before threads ask for it."""
        _ = self._left_out, self._mirror, self._lost

    def expect(self, forms: Sequence[FormOperator] = ()) -> Expectations:
        """The expectations of the moments and of these forms under each feature."""
        self.prepare()
        together, blocks = NodeForms.of(forms), np.zeros(())
        found: list[_Batch] = []

        def run(batches: Sequence[int | None]) -> None:
            nonlocal blocks
            for pair in track(spans(len(batches), 2), "Shocks"):  # the entries are large
                for batch, entries in parallel_map(partial(self._batch, together), batches[pair]):
                    found.append(batch)
                    blocks = blocks + entries

        run([None] if self.is_exact else self._batches)
        if not self.is_exact and len(together):
            by_probe = np.hstack([batch.by_probe for batch in found])
            spread = by_probe.var(axis=1) / np.maximum(by_probe.mean(axis=1) ** 2, 1e-300)
            wanted = min(spread.max() / WIDTH / _TRACE_ERROR**2, self._most_batches)
            run(range(len(found), int(wanted)))
        robust = np.array([batch.robust for batch in found])
        if robust.mean(axis=0)[: self.n_hats, : self.n_hats].sum() < 1e-6:
            raise too_few_cycles()
        blocks /= len(found)
        return Expectations(
            plain=np.array([batch.plain for batch in found]),
            robust=robust,
            traces=np.array([batch.traces for batch in found]),
            corrections=np.array([batch.corrections for batch in found]),
            blocks=blocks,
            n_shocks=self.n_shocks,
        )

    @cached_property
    def expected(self) -> Expectations:
        return self.expect()

    @cached_property
    def _gram(self) -> Floats:
        return np.block([[a.overlap(b) for b in self.filters] for a in self.filters])

    def fit(self, expected: Expectations, resid: Floats, first: int = 0) -> Floats:
        """Variances that are not negative, for the features from `first` on."""
        rest, gamma = slice(first, None), np.zeros(len(self._gram))
        plain, moments = expected.plain.mean(axis=0), self.moments(resid)
        gamma[rest] = not_negative(plain[rest, rest], moments[rest], self._gram[rest, rest])
        return gamma

    def loadings(self, gamma: Floats) -> sparse.csr_array:
        """S, such that the errors have covariance SS'."""
        sources = [*self.shocks, self.noise]
        parts = np.split(gamma, np.cumsum([source.size for source in sources]))
        return sparse.hstack([source.at(part) for source, part in zip(sources, parts)], "csr")

    @cached_property
    def fitted(self) -> sparse.csr_array:
        return self.loadings(self.fit(self.expected, self.system.resid))

    def unevenness(self, expected: Expectations, errors: sparse.csr_array) -> float:
        """The largest factor by which the noise of some group of edges surely differs from what
        errors with these loadings would give, or one."""
        source = Source.even(errors)
        stream, batches = Stream.UNEVEN_NOISE, range(MIN_BATCHES)
        draws = [None] if self.is_exact else [self.algorithm.rng(stream, k) for k in batches]
        noise, k = self.filters[-1], self.n_shocks

        def moments(rng: np.random.Generator | None) -> Floats:
            return np.sum(
                [noise.moments(self.respond(e)[1]) @ mix[:, 0] for e, mix in source.blocks(rng)],
                axis=0,
            )

        implied = np.mean(parallel_map(moments, draws), axis=0)
        ratio = noise.moments(self.system.resid) / np.maximum(implied, 1e-300)
        plain = expected.plain.mean(axis=0)[k:, k:]
        df = plain[:, : self._n_noise_hats].sum(axis=1) ** 2 / noise.overlap(noise).diagonal()
        sure = np.abs(np.log(np.maximum(ratio, 1e-300))) * np.sqrt(df) > 7
        return float(np.max(np.maximum(ratio, 1 / np.maximum(ratio, 1e-300))[sure], initial=1.0))
