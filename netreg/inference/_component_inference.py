"""Standard errors, intervals and diagnostics for the rows of a decomposition (KSS, sections 5 to
7)."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from netreg._types import Floats
from netreg.design._data import Data
from netreg.inference._decomposition import Request
from netreg.inference._form_variance import Limit, Spectrum
from netreg.inference._least_squares import LeastSquares
from netreg.inference._leave_out import cluster_labels, set_up
from netreg.inference._parts import CONTROLS, FormBuilder, Part, Parts
from netreg.inference._sampling import Sampling
from netreg.inference._unit_system import Kernel, Outcome, combination
from netreg.linalg._grouping import group_mean, group_sum


class FormInference:
    """Inference on named forms, whose `estimates` and random `errors` are already known.

    Each piece of work is done when first needed, and once.
    """

    def __init__(self, estimates: dict[str, float], errors: dict[str, float]) -> None:
        self.estimates, self.errors = estimates, errors
        self._spectra: dict[str, Spectrum] = {}
        self._limits: dict[tuple[str, int], Limit] = {}

    def __getstate__(self) -> dict[str, object]:
        # Kernels are closures, and are rebuilt when needed.
        return vars(self) | {"_spectra": {}}

    @property
    def sampling(self) -> Sampling:
        raise NotImplementedError

    @property
    def outcome(self) -> Outcome:
        return self.sampling.outcome

    @property
    def forms(self) -> list[str]:
        """The rows that are leave-out quadratic forms."""
        raise NotImplementedError

    @property
    def rows(self) -> list[str]:
        """Those, and the rows that have a first-order error only."""
        return self.forms

    def kernel(self, row: str) -> Kernel:
        raise NotImplementedError

    def spectrum(self, row: str) -> Spectrum:
        if row not in self._spectra:
            self._spectra[row] = Spectrum(self.kernel(row))
        return self._spectra[row]

    def limit(self, row: str, q: int) -> Limit:
        if (row, q) not in self._limits:
            self._limits[row, q] = self._limit(row, q)
        return self._limits[row, q]

    def _limit(self, row: str, q: int) -> Limit:
        return Limit.of(self.spectrum(row), q, self.outcome, self.sampling.noise, self.errors[row])

    def jackknife(self, row: str) -> float:
        """Section 1.2, leaving out each cluster in turn, with A held fixed."""
        kernel, outcome = self.spectrum(row).kernel, self.outcome
        system = kernel.system
        left_out, gradient = (
            system.leave_out @ outcome.resid,
            kernel.plugin(outcome.values[:, None])[:, 0],
        )
        change = left_out @ (system.block_matrix(kernel.blocks) @ left_out - 2 * gradient)
        n = int(system.clusters.label.max()) + 1
        return float(outcome.values @ gradient - (n - 1) / n * change)


class ComponentInference(FormInference):
    def __init__(
        self,
        pruned: Callable[[], tuple[Data, LeastSquares]],
        request: Request,
        estimates: dict[str, float],
        errors: dict[str, float],
    ) -> None:
        super().__init__(estimates, errors)
        self._pruned, self._request = pruned, request

    @cached_property
    def _fitted(self) -> tuple[Data, LeastSquares]:
        return self._pruned()

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(
            *self._fitted, self._request.level, self._request.joint, self._request.algorithm
        )

    @cached_property
    def _parts(self) -> Parts:
        return Parts.of(
            self._fitted[0].main_terms, self._request.by_level, "var(xb)" in self.estimates
        )

    @cached_property
    def _by_label(self) -> dict[str, Part]:
        parts = self._parts.of_effects + self._parts.of_controls
        return {part.label: part for part in parts if np.isfinite(self.estimates[part.label])}

    @property
    def forms(self) -> list[str]:
        return [
            row
            for row, part in self._by_label.items()
            if self._request.joint or part.second != CONTROLS
        ]

    @property
    def rows(self) -> list[str]:
        known = {
            *self._by_label,
            *("corr" + row[3:] for row in self._by_label if row.startswith("cov(")),
        }
        return [row for row in self.estimates if row in known]

    def _kernel_of(self, part: Part) -> Kernel:
        sampling = self.sampling
        form = FormBuilder(
            sampling.problem, sampling.system.solver.gram, self._parts.names, self._request.joint
        ).form(part)
        assert form is not None
        focal = sampling.data.focal.name
        return replace(sampling.kernel(form), strict=part.first == part.second == focal)

    def kernel(self, row: str) -> Kernel:
        if row in self._by_label:
            return self._kernel_of(self._by_label[row])
        # The delta method: to first order, the correlation is this combination of three forms.
        pair = self._by_label["cov" + row[4:]]
        parts = [pair, Part(pair.first, pair.first), Part(pair.second, pair.second)]
        kernels = [
            self.spectrum(p.label).kernel if self._by_label[p.label] == p else self._kernel_of(p)
            for p in parts
        ]
        cov, a, b = (kernel.estimate(self.outcome) for kernel in kernels)
        unit = 1 / np.sqrt(abs(a * b))
        return combination(kernels, [unit, -unit * cov / (2 * a), -unit * cov / (2 * b)])

    def _limit(self, row: str, q: int) -> Limit:
        if row in self._by_label and row not in self.forms:
            return _normal(self._first_order_variance(self._by_label[row]))
        return super()._limit(row, q) if np.isfinite(self.estimates[row]) else _normal(np.nan)

    def _first_order_variance(self, part: Part) -> float:
        """For a plug-in part of the controls, by the delta method on the whole fit."""
        (data, fit), sampling = self._fitted, self.sampling
        problem, projector = set_up(data, fit, joint=True), data.layout.projector
        form = FormBuilder(problem, projector.solver.gram, self._parts.names, True).form(part)
        assert form is not None
        on_effects = form.operator(projector.solver.pattern)(fit.coefs[:, None])[:, 0]
        gradient = np.zeros(data.nobs)
        if problem.border is not None and form.cross is not None and form.corner is not None:
            slopes = np.linalg.solve(fit.root, fit.params)
            on_effects += form.cross @ slopes
            on_slopes = (
                form.cross.T @ fit.coefs
                + form.corner @ slopes
                - problem.border.loadings.T @ on_effects
            )
            gradient += problem.border.basis @ on_slopes
        gradient += projector.fitted(projector.solver.solve(on_effects[:, None])[:, 0])
        unit, root = sampling.unit, np.sqrt(sampling.weight)
        change = (sampling.system.standardize @ sampling.outcome.resid) / root - group_mean(
            unit, fit.resid, data.weights, len(root)
        )
        label = (
            unit
            if self._request.level == "observation"
            else cluster_labels(data, self._request.level)
        )
        scores = group_sum(
            label,
            projector.weighted(2 * gradient * (fit.resid + change[unit])),
            int(label.max()) + 1,
        )
        return float(scores @ scores)


def _normal(variance: float) -> Limit:
    none: Floats = np.empty(0)
    return Limit(none, none, 0.0, np.array([[variance]]), False)
