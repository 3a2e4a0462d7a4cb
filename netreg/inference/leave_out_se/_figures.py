"""The sampling variance of one leave-out figure.

For errors of covariance Σ, the estimate y'Cy has the variance 4μ'CΣCμ + 2 tr(CΣCΣ), where μ is the
mean of y. With y in place of μ, the first term is too large by twice the second. So the estimate is

    4 y'CΣCy − 2 tr(CΣCΣ),    and no less than 2 tr(CΣCΣ).

To that are added the noise of the rows behind a match panel's stayers, the noise of subtracted
controls, and the simulation error of the estimate itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Literal, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from netreg._caching import cached_property
from netreg._errors import warn
from netreg._memory import require_memory
from netreg._quantities import Quantity
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._forms import QuadraticForm
from netreg.inference.leave_out._moments import SecondMoment
from netreg.inference.leave_out._units import Outcome, Units
from netreg.inference.leave_out_se._form_matrix import (
    Eigenpairs,
    FormMatrix,
    Probes,
    Spectrum,
    blocks_of,
)
from netreg.inference.leave_out_se._intervals import Limit
from netreg.inference.leave_out_se._split_sample import SplitNoise, Splits
from netreg.inference.leave_out_se._stayer_terms import StayerTerms
from netreg.inference.leave_out_se._variance_model import (
    Loadings,
    UnitFacts,
    VarianceModel,
    Variances,
    residual_loadings,
)
from netreg.linalg._algorithm import PROBE_ERROR, Algorithm
from netreg.linalg.matrices._blocks import product
from netreg.linalg.randomized._probes import squared_norm
from netreg.linalg.runtime._threads import thread_count

# A number of weakly identified directions, or "auto" for as many as there are.
Order: TypeAlias = int | Literal["auto"]

# The memory that work on one figure takes. Most is in five blocks of 16 probes.
BYTES_PER_UNIT = 1_000
# Figures that take up to this many bytes are worked on side by side. Only time and memory depend on
# it.
SIDE_BY_SIDE = 1e9

# The variance model of each set of units, for as long as those live. It serves all their figures.
_FITTED: "WeakKeyDictionary[Units, Variances]" = WeakKeyDictionary()
# A variance below this share of another is negligible beside it.
_ROUNDING = 1e-12


def bounded_variance(linear: Floats | float, quadratic: Floats | float) -> Floats:
    """The estimate of a form's variance, from 4y'CΣCy and 2 tr(CΣCΣ)."""
    return np.maximum(linear - quadratic, quadratic)


def quadratic_term(
    multiply: Callable[[Floats], Floats],
    errors: Loadings,
    linear: float,
    rng: Callable[[int], np.random.Generator] | None,
) -> tuple[float, float]:
    """2 tr(CΣCΣ), which is twice the sum of the squared entries of G'CG; and its simulation error.

    Parameters
    ----------
    multiply
        C times columns.
    errors
        Σ = GG'.
    linear
        4y'CΣCy. Random probes go on until the variance is good to `PROBE_ERROR`.
    rng
        The generator of each batch of probes, or None for the exact sum.
    """

    def image(probe: Floats) -> Floats:
        return product(errors.transposed, multiply(product(errors.root, probe)))

    def allowed(half: float) -> float:
        return PROBE_ERROR * float(bounded_variance(linear, 2 * half)) / 2

    size = errors.root.shape[1]
    if rng is None:
        return 2 * sum(float(np.vdot(x, x)) for x in map(image, Probes.identity(size))), 0.0
    half, error = squared_norm(image, size, rng, allowed)
    return 2 * half, 2 * error


class Sampling:
    """A design with the covariance of its errors, which gives any form its limiting distribution.

    Parameters
    ----------
    design, algorithm
    extra
        Entries of the inverse that the forms need besides those of the design.
    model
        Of the variances, in place of the design's own.
    """

    def __init__(
        self,
        design: LeaveOutDesign,
        algorithm: Algorithm,
        extra: tuple[Ints, Ints] | None = None,
        model: VarianceModel | None = None,
    ) -> None:
        self.design, self.algorithm = design, design.allowed(algorithm)
        self._extra, self._model = extra, model
        self._singles: dict[tuple[SecondMoment, int], tuple[QuadraticForm, Floats]] = {}

    @cached_property
    def threads(self) -> int:
        """How many figures can be worked on side by side. It refuses if not even one fits."""
        design = self.design
        need = BYTES_PER_UNIT * float(len(design.clusters.left))
        instead = "Use a machine with more memory, or a sample of the workers."
        if design.is_joint:
            instead = "Use controls='partial', which needs a unit for each match only."
        require_memory(need, f"A standard error on {design.data.nobs:,} units", instead)
        return thread_count() if need <= SIDE_BY_SIDE else 1

    @cached_property
    def units(self) -> Units:
        return self.design.units(self.algorithm, self._extra)

    @cached_property
    def probes(self) -> Probes:
        design, n = self.design, self.design.data.nobs
        if design.panel is not None:  # the same count, whether or not stayers are merged
            n += (
                int((design.panel.stayers.df + design.panel.stayers.count).sum()) - design.n_stayers
            )
        return Probes(self.algorithm, design.order, self.algorithm.sums_over_pairs(n))

    @cached_property
    def variances(self) -> Variances:
        if self._model is not None:
            return self._model.fit(self.design)
        if self.units not in _FITTED:
            model = VarianceModel(self.units, UnitFacts.of(self.design))
            _FITTED[self.units] = model.fit(self.design)
        return _FITTED[self.units]

    @cached_property
    def errors(self) -> Loadings:
        """Σ. The model has no place for the dependence within a career, or among unlike rows."""
        if self.design.has_free_covariance:
            return residual_loadings(self.units, self.design.outcome.resid)
        return self.variances.loadings(self.design.order)

    @cached_property
    def stayer_terms(self) -> StayerTerms:
        assert self.design.panel is not None
        rates = self.variances.of_stayers[:, self.units.n - self.design.n_stayers :]
        return StayerTerms.of_one_outcome(self.design.panel.stayers, rates)

    @cached_property
    def splits(self) -> Splits:
        return Splits.of_design(self.design)

    @cached_property
    def _split_noise(self) -> SplitNoise:
        return SplitNoise(self.units, self.splits, self.design.outcome, self.probes)

    def single(self, moment: SecondMoment, at: int) -> tuple[QuadraticForm, Floats]:
        """One form of a family, and its B by pair."""
        if (moment, at) not in self._singles:
            form = moment.form.combined(1.0 * (np.arange(moment.form.size) == at))
            blocks = np.zeros(len(self.units.hat))
            if form.is_quadratic_in(len(self.design.theta) - 1):
                blocks = blocks_of(form, self.units, self.probes)
            self._singles[moment, at] = form, blocks
        return self._singles[moment, at]

    def matrix(self, form: QuadraticForm, blocks: Floats | None = None) -> FormMatrix:
        blocks = blocks_of(form, self.units, self.probes) if blocks is None else blocks
        return FormMatrix(self.units, blocks, form.operator(len(self.design.theta) - 1))

    def limit(
        self,
        matrix: FormMatrix,
        outcome: Outcome,
        weak: Eigenpairs | None = None,
        *,
        further: "Further | None" = None,
        split: bool = False,
    ) -> Limit:
        """The limiting distribution of the estimate y'Cy.

        Parameters
        ----------
        matrix, outcome
        weak
            The directions that are set apart as weakly identified.
        further
            What the figure has besides y'Cy.
        split
            Take Σ from the split samples of Lemma 5, whose variance has no lower bound.
        """
        units, further = self.units, further or Further()
        weak = weak or Eigenpairs.none(units.n)
        matrix, gradient = matrix.plus(-weak.values, weak.vectors), np.zeros(units.n)
        is_quadratic = matrix.blocks.any()
        if is_quadratic:
            gradient = matrix.gradient(outcome)
        gradient += further.influence
        columns = np.column_stack([weak.vectors, gradient])
        covariance = (self._split_noise if split else self.errors).covariance(columns)
        linear, quadratic, correction = self._of_stayers(matrix, gradient, further)
        linear, probed = linear + covariance[-1, -1], (0.0, 0.0)
        if split:
            probed = self._split_noise.quadratic(matrix, linear)
        elif is_quadratic:
            rng = partial(self.algorithm.rng, Stream.VARIANCE_TRACE)
            # If the weak directions hold the whole form, the rest is rounding, and cannot be probed
            # to any precision of its own.
            rounding = _ROUNDING * float(np.sum((weak.values * covariance.diagonal()[:-1]) ** 2))
            scale, exact = max(linear, rounding), self.probes.are_exact
            probed = quadratic_term(matrix.times, self.errors, scale, None if exact else rng)
        quadratic += probed[0]
        # Given the weak directions, the rest varies at least as much as its quadratic part.
        joint = covariance[-1, :-1]
        explained = joint @ np.linalg.pinv(covariance[:-1, :-1], hermitian=True) @ joint
        variance = explained + bounded_variance(linear - explained, quadratic)
        covariance[-1, -1] = (linear - quadratic if split else variance) + correction

        b = outcome.values @ weak.vectors
        noise = units.variances(outcome, outcome, units.hat) if len(b) else np.zeros(len(units.hat))
        shift = weak.values @ (b**2 - noise @ units.clusters.outer(weak.vectors, weak.vectors))
        return Limit(covariance, weak.values, b, float(shift), quadratic + correction, probed[1])

    def _of_stayers(self, matrix: FormMatrix, gradient: Floats, further: "Further") -> Floats:
        design, units = self.design, self.units
        if design.panel is None or design.level == "worker":
            return np.zeros(3)
        stayers, last = design.panel.stayers, slice(units.n - design.n_stayers, None)
        own = matrix.blocks[units.clusters.diagonal[last]] / stayers.weight
        slopes = gradient[last] / np.sqrt(stayers.weight), *further.of_stayers
        return self.stayer_terms.of_slopes(own, *slopes).sum(axis=1)

    def control_variance(self, gradient: Floats, further: "Further", at_level: bool) -> float:
        """What subtracted controls add to a figure with this `gradient` in the units' outcomes."""
        assert self.design.subtracted is not None
        noise = self.design.subtracted.noise
        slope = noise.gradient(gradient[:, None], self.design.data.absorbs_intercept, at_level)
        slope[:, 0] += further.of_controls
        for times, weights, sums in zip((2, 1), further.of_stayers, noise.with_stayers):
            slope[:, 0] -= times * (np.broadcast_to(weights, sums.shape[0]) @ sums)
        return float(noise.covariance(slope, self.units, self.errors)[0, 0])


@dataclass(frozen=True)
class Further:
    """What a figure has besides its form in the units: the `influence` by unit of a part that is
    linear in the effects, and the last two fields of `SecondMoment`."""

    influence: Floats | float = 0.0
    of_stayers: tuple[Floats | float, Floats | float] = (0.0, 0.0)
    of_controls: Floats | float = 0.0


class Figure:
    """One estimate, whose distribution is normal with the variance that a subclass finds."""

    # What gives the variance from the sampling of workers, if that counts.
    of_sampling: Callable[[], float] | None = None
    # What is given the standard error when an interval is asked for, and may warn of a bias.
    caution: Callable[[float], None] | None = None
    # Whether the estimate is too large by an unknown amount, so that only an upper limit holds.
    is_upper_bound = False

    def __init__(self, quantity: Quantity, estimate: float, mc_error: float) -> None:
        self.quantity, self.estimate, self.mc_error = quantity, estimate, mc_error
        self._limits: dict[Order, Limit] = {}

    def limit(self, q: Order = 0) -> Limit:
        """The distribution with q weakly identified directions, if the figure can have any."""
        if (q := self._order(q)) not in self._limits:
            found = self._limit(q) if np.isfinite(self.estimate) else Limit.normal(np.nan)
            sampled = 0.0 if self.of_sampling is None else self.of_sampling()
            self._limits[q] = found.plus(self.mc_error**2 + sampled)
        return self._limits[q]

    def _order(self, q: Order) -> Order:
        return 0

    def _limit(self, q: Order) -> Limit:
        raise NotImplementedError


class FormFigure(Figure):
    """A leave-out figure. To first order it is a sum of moments.

    Parameters
    ----------
    quantity, estimate, mc_error
    sampling
    parts
        Each moment, the number of the form in its family, and the figure's derivative in it.
    is_form
        Whether the figure is exactly a quadratic form, and so may have weak directions. A
        correlation is not.
    level
        The constant to add to the centred outcome, for a form that moves with it.
    split
        Whether its variance is that of Lemma 5.
    """

    def __init__(
        self,
        quantity: Quantity,
        estimate: float,
        mc_error: float,
        sampling: Sampling,
        parts: Sequence[tuple[SecondMoment, int, float]],
        is_form: bool,
        level: float | None = None,
        split: bool = False,
    ) -> None:
        super().__init__(quantity, estimate, mc_error)
        self.sampling, self.parts, self.is_form, self.split = sampling, parts, is_form, split
        self._level = level

    @cached_property
    def _form(self) -> QuadraticForm:
        forms = [self.sampling.single(m, at)[0].combined(np.array([s])) for m, at, s in self.parts]
        return reduce(add, forms)

    @cached_property
    def matrix(self) -> FormMatrix:
        blocks = sum(slope * self.sampling.single(m, at)[1] for m, at, slope in self.parts)
        return self.sampling.matrix(self._form, np.asarray(blocks))

    @cached_property
    def spectrum(self) -> Spectrum:
        """A unit of n stayers hides n − 1 eigenvalues: κρ, for the weight κ of their spread."""
        panel, kappa = self.sampling.design.panel, self._further.of_stayers[0]
        squares = 1.0 if panel is None else panel.stayers.products[1, 0, 0]  # which is Σρ²
        hidden = float(np.sum(kappa**2 * (squares - 1)))
        return Spectrum(self.matrix, self.sampling.probes, hidden)

    @property
    def outcome(self) -> Outcome:
        design = self.sampling.design
        values = design.outcome.values + (self._level or 0.0) * np.sqrt(design.weights)
        return replace(design.outcome, values=values)

    @cached_property
    def _further(self) -> Further:
        def of_stayers(which: int) -> Floats | float:
            rows = ((m.of_stayers[which], at, slope) for m, at, slope in self.parts)
            return sum(slope * own[[at]].toarray()[0] for own, at, slope in rows if own is not None)

        influence, design = np.zeros((1, 1)), self.sampling.design
        if design.subtracted is not None:  # the form reads them through the last parameter
            linear = 2 * self._form.multiply(np.eye(len(design.theta), 1, 1 - len(design.theta)))
            influence = (
                self.sampling.units.influence(linear[:-1]) if linear[:-1].any() else influence
            )
        direct = sum(
            slope * m.of_controls for m, _, slope in self.parts if m.of_controls is not None
        )
        return Further(influence[:, 0], (of_stayers(0), of_stayers(1)), direct)

    @cached_property
    def _of_controls(self) -> float:
        if self.sampling.design.subtracted is None:
            return 0.0
        gradient = np.zeros(self.sampling.units.n) + self._further.influence
        if self.matrix.blocks.any():
            gradient += 2 * self.matrix.plugin(self.outcome.values[:, None])[:, 0]
        return self.sampling.control_variance(gradient, self._further, self._level is not None)

    def jackknife(self) -> float:
        """The jackknife of the plug-in figure, with A held fixed (KSS, section 1.2).

        Leaving out a cluster whose errors of prediction are u changes the figure by u'Bu − 2u'By.
        """
        design, units, matrix = self.sampling.design, self.sampling.units, self.matrix
        error = units.leave_out @ self.outcome.resid
        image = matrix.plugin(self.outcome.values[:, None])[:, 0]
        change = error @ (units.clusters.matrix(matrix.blocks) @ error - 2 * image)
        plugin, n = self.outcome.values @ image, int(units.clusters.label.max()) + 1
        if design.panel is not None:
            stayers, last = design.panel.stayers, slice(units.n - design.n_stayers, None)
            n += (stayers.count if design.leaves_out_careers else stayers.rows[0]).sum()
            n -= design.n_stayers
            kappa, (h, h_by_weight, t, td) = self._further.of_stayers[0], stayers.jackknife
            own = (matrix.blocks[units.clusters.diagonal[last]] - kappa) / stayers.weight
            slope = image[last] / np.sqrt(stayers.weight)
            change += np.sum(own * h + kappa * h_by_weight - 2 * (slope * t + kappa * td))
            plugin += np.sum(kappa * stayers.squares[1, 1]) if design.is_merged else 0.0
        return float(plugin - (n - 1) / n * change)

    def _order(self, q: Order) -> Order:
        if not (self.is_form and np.isfinite(self.estimate)) or self.sampling.design.fits_exactly:
            return 0
        return 0 if q == "auto" and not len(self.spectrum.weak.values) else q

    def _limit(self, q: Order) -> Limit:
        if self.sampling.design.fits_exactly:
            return Limit.normal(np.nan)
        weak = self.spectrum.weak if q == "auto" else self.spectrum.leading(q)
        found = partial(self.sampling.limit, self.matrix, self.outcome, further=self._further)
        if not self.split:
            return found(weak).plus(self._of_controls)
        if (limit := found(weak, split=True)).is_positive:
            return limit.plus(self._of_controls)
        warn(
            f"{self.quantity.label}: the split-sample variance was not positive, so a conservative "
            "one stands in: that of the variance model, or more."
        )
        limit = found(weak).plus(self._of_controls)
        if q == 0 or limit.is_degenerate:
            return limit
        # Allowing for weak directions must not shed the caution of Lemma 5 at q = 0.
        caution = self.limit(0).variance / (found().variance + self._of_controls + self.mc_error**2)
        return replace(limit, covariance=limit.covariance * max(caution, 1.0))
