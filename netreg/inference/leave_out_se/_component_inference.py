"""Standard errors, intervals and diagnostics for the rows of a decomposition (KSS, sections 5 to
7)."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from netreg._errors import warn
from netreg._types import Floats
from netreg.design._coded_rows import CodedRows
from netreg.inference.leave_out._decomposition import DecompositionOptions
from netreg.inference.leave_out._design import cluster_labels, set_up
from netreg.inference.leave_out._parts import CONTROLS, FormBuilder, VariancePart, VarianceParts
from netreg.inference.leave_out_se._form_variance import Limit, Spectrum
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome, combination
from netreg.inference.regression._least_squares import LeastSquares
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
        # Matrices are closures, and are rebuilt when needed.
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

    def matrix(self, row: str) -> FormMatrix:
        raise NotImplementedError

    def spectrum(self, row: str) -> Spectrum:
        if row not in self._spectra:
            self._spectra[row] = Spectrum(self.matrix(row))
        return self._spectra[row]

    def limit(self, row: str, q: int) -> Limit:
        if (row, q) not in self._limits:
            self._limits[row, q] = self._limit(row, q)
        return self._limits[row, q]

    def _limit(self, row: str, q: int) -> Limit:
        return Limit.of(self.spectrum(row), q, self.outcome, self.sampling.noise, self.errors[row])

    def _announced(self, orders: dict[str, int]) -> dict[str, Limit]:
        """With a warning for each figure that is not the usual one."""
        limits = {row: self.limit(row, q) for row, q in orders.items()}
        if rows := [row for row, limit in limits.items() if limit.is_degenerate]:
            warn(
                f"{', '.join(rows)}: the error is NaN, because the estimate is, or because the fit "
                "has no residuals."
            )
        if rows := [
            row for row, limit in limits.items() if limit.conservative and not limit.is_degenerate
        ]:
            warn(
                f"{', '.join(rows)}: the estimated variance was not positive, so a conservative "
                "one stands in."
            )
        return limits

    def standard_errors(self) -> pd.Series:
        limits = self._announced(dict.fromkeys(self.rows, 0))
        errors = {row: np.nan if at.is_degenerate else at.error for row, at in limits.items()}
        return pd.Series(errors, name="bse")

    def bounds(self, alpha: float, q: int | str) -> pd.DataFrame:
        orders = dict.fromkeys(self.rows, 0)
        for row in self.forms:
            orders[row] = self.spectrum(row).weak_directions() if q == "auto" else int(q)
        limits = self._announced(orders)
        bounds = {row: at.interval(self.estimates[row], alpha) for row, at in limits.items()}
        return pd.DataFrame.from_dict(bounds, "index", columns=["lower", "upper"])

    def diagnostics(self) -> pd.DataFrame:
        rows = {}
        system = self.sampling.system
        leverage = system.hat[system.clusters.left == system.clusters.right].max()
        for row in self.forms:
            spectrum = self.spectrum(row)
            found = {
                "q": spectrum.weak_directions(),
                "sum_squared_eigenvalues": spectrum.sum_of_squares,
            }
            found |= {
                f"eigenvalue_share_{k}": share for k, share in enumerate(spectrum.shares(3), 1)
            }
            for k, vector in enumerate(spectrum.leading(2)[1].T, 1):
                found |= {
                    f"lindeberg_{k}": np.max(vector**2),
                    f"curvature_{k}": self.limit(row, k).curvature,
                }
            rows[row] = found | {
                "max_leverage": leverage,
                "no_split_share": self.sampling.no_split_share,
            }
        return pd.DataFrame.from_dict(rows, "index")

    def jackknife(self, row: str) -> float:
        """Section 1.2, leaving out each cluster in turn, with A held fixed."""
        matrix, outcome = self.spectrum(row).matrix, self.outcome
        system = matrix.system
        left_out, gradient = (
            system.leave_out @ outcome.resid,
            matrix.plugin(outcome.values[:, None])[:, 0],
        )
        change = left_out @ (system.block_matrix(matrix.blocks) @ left_out - 2 * gradient)
        n = int(system.clusters.label.max()) + 1
        return float(outcome.values @ gradient - (n - 1) / n * change)


class ComponentInference(FormInference):
    def __init__(
        self,
        pruned: Callable[[], tuple[CodedRows, LeastSquares]],
        options: DecompositionOptions,
        estimates: dict[str, float],
        errors: dict[str, float],
    ) -> None:
        super().__init__(estimates, errors)
        self._pruned, self._options = pruned, options

    @cached_property
    def _fitted(self) -> tuple[CodedRows, LeastSquares]:
        return self._pruned()

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(
            *self._fitted, self._options.level, self._options.joint, self._options.algorithm
        )

    @cached_property
    def _parts(self) -> VarianceParts:
        return VarianceParts.of(
            self._fitted[0].main_terms, self._options.by_level, "var(xb)" in self.estimates
        )

    @cached_property
    def _by_label(self) -> dict[str, VariancePart]:
        parts = self._parts.of_effects + self._parts.of_controls
        return {part.label: part for part in parts if np.isfinite(self.estimates[part.label])}

    @property
    def forms(self) -> list[str]:
        return [
            row
            for row, part in self._by_label.items()
            if self._options.joint or part.second != CONTROLS
        ]

    @property
    def rows(self) -> list[str]:
        known = {
            *self._by_label,
            *("corr" + row[3:] for row in self._by_label if row.startswith("cov(")),
        }
        return [row for row in self.estimates if row in known]

    def _matrix_of(self, part: VariancePart) -> FormMatrix:
        sampling = self.sampling
        form = FormBuilder(
            sampling.design, sampling.system.solver.gram, self._parts.names, self._options.joint
        ).form(part)
        assert form is not None
        focal = sampling.data.focal.name
        return replace(sampling.matrix(form), strict=part.first == part.second == focal)

    def matrix(self, row: str) -> FormMatrix:
        if row in self._by_label:
            return self._matrix_of(self._by_label[row])
        # The delta method: to first order, the correlation is this combination of three forms.
        pair = self._by_label["cov" + row[4:]]
        parts = [pair, VariancePart(pair.first, pair.first), VariancePart(pair.second, pair.second)]
        matrices = [
            self.spectrum(p.label).matrix if self._by_label[p.label] == p else self._matrix_of(p)
            for p in parts
        ]
        cov, a, b = (matrix.estimate(self.outcome) for matrix in matrices)
        unit = 1 / np.sqrt(abs(a * b))
        return combination(matrices, [unit, -unit * cov / (2 * a), -unit * cov / (2 * b)])

    def _limit(self, row: str, q: int) -> Limit:
        if row in self._by_label and row not in self.forms:
            return _normal(self._first_order_variance(self._by_label[row]))
        return super()._limit(row, q) if np.isfinite(self.estimates[row]) else _normal(np.nan)

    def _first_order_variance(self, part: VariancePart) -> float:
        """For a plug-in part of the controls, by the delta method on the whole fit."""
        (data, fit), sampling = self._fitted, self.sampling
        design, absorber = set_up(data, fit, joint=True), data.layout.absorber
        form = FormBuilder(design, absorber.solver.gram, self._parts.names, True).form(part)
        assert form is not None
        on_effects = form.operator(absorber.solver.pattern)(fit.coefs[:, None])[:, 0]
        gradient = np.zeros(data.nobs)
        if design.border is not None and form.cross is not None and form.corner is not None:
            slopes = np.linalg.solve(fit.root, fit.params)
            on_effects += form.cross @ slopes
            on_slopes = (
                form.cross.T @ fit.coefs
                + form.corner @ slopes
                - design.border.loadings.T @ on_effects
            )
            gradient += design.border.basis @ on_slopes
        gradient += absorber.fitted(absorber.solver.solve(on_effects[:, None])[:, 0])
        unit, root = sampling.unit, np.sqrt(sampling.weight)
        change = (sampling.system.standardize @ sampling.outcome.resid) / root - group_mean(
            unit, fit.resid, data.weights, len(root)
        )
        label = (
            unit
            if self._options.level == "observation"
            else cluster_labels(data, self._options.level)
        )
        scores = group_sum(
            label,
            absorber.weighted(2 * gradient * (fit.resid + change[unit])),
            int(label.max()) + 1,
        )
        return float(scores @ scores)


def _normal(variance: float) -> Limit:
    none: Floats = np.empty(0)
    return Limit(none, none, 0.0, np.array([[variance]]), False)
