"""Inference on the rows of a decomposition."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from netreg._errors import warn
from netreg.inference.leave_out._decomposition import Decomposition, DecompositionOptions
from netreg.inference.leave_out._error_model import Refits
from netreg.inference.leave_out._parts import CONTROLS, FormBuilder, VariancePart, VarianceParts
from netreg.inference.leave_out_se._first_order import variance_of_plugin
from netreg.inference.leave_out_se._form_inference import FormInference
from netreg.inference.leave_out_se._form_variance import Limit
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, combination


class ComponentInference(FormInference):
    """With `split`, the focal variance gets the error of Lemma 5."""

    def __init__(
        self, refits: Refits, found: Decomposition, options: DecompositionOptions, split: bool
    ) -> None:
        super().__init__(*found.table.last_column())
        self._refits, self._sample, self._joint, self._options = (
            refits,
            found.sample,
            found.joint,
            options,
        )
        self._by_lemma = f"var({refits.data.focal.name})" if split else None
        if split:
            self.sampling.splits  # noqa: B018 - so that a design without paths is refused at once

    @cached_property
    def sampling(self) -> Sampling:
        fitted = self._refits.pruned(self._sample, "leave_out")
        return Sampling(*fitted, self._options.errors, self._joint)

    @cached_property
    def _parts(self) -> VarianceParts:
        terms = self._refits.data.main_terms
        return VarianceParts.of(terms, self._options.by_level, "var(xb)" in self.estimates)

    @cached_property
    def _by_label(self) -> dict[str, VariancePart]:
        parts = self._parts.of_effects + self._parts.of_controls
        return {part.label: part for part in parts if np.isfinite(self.estimates[part.label])}

    @property
    def forms(self) -> list[str]:
        return [
            row for row, part in self._by_label.items() if self._joint or part.second != CONTROLS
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
            sampling.design, sampling.system.solver.gram, self._parts.names, self._joint
        ).form(part)
        assert form is not None
        return sampling.matrix(form)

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
            return Limit.normal(
                variance_of_plugin(self.sampling, self._by_label[row], self._parts.names)
            )
        if not np.isfinite(self.estimates[row]):
            return Limit.normal(np.nan)
        return self._split_limit(row, q) if row == self._by_lemma else super()._limit(row, q)

    def _split_limit(self, row: str, q: int) -> Limit:
        limit = Limit.of(self.spectrum(row), q, self.outcome, self.sampling.split_noise, False)
        if limit.is_positive:
            return limit.plus(self._further_variance(row))
        warn(
            f"{row}: the split-sample variance was not positive, so a conservative one stands in: "
            "that of the variance model, or more."
        )
        modelled = super()._limit(row, q)
        if q == 0 or modelled.is_degenerate:
            return modelled
        # Allowing for weak directions must not shed the caution of Lemma 5 at q = 0.
        caution = (self.limit(row, 0).error / super()._limit(row, 0).error) ** 2
        return replace(modelled, covariance=modelled.covariance * max(caution, 1.0))

    def bounds(self, alpha: float, q: int | str) -> pd.DataFrame:
        bounds, sampling = super().bounds(alpha, q), self.sampling
        worker = sampling.data.sides[0]
        row = f"var({worker.name})"
        if (
            sampling.level == "match"
            and row in self.forms
            and sampling.variances.has_stayer_effects
        ):
            share = sampling.weight / sampling.weight.sum()
            if self._options.by_level:
                codes = worker.codes[sampling.row]
                share = sampling.weight / worker.totals(sampling.data.weights)[codes] / worker.size
            bias = float(share @ sampling.variances.of_stayers())
            if bias > self.limit(row, 0).error / 2:
                warn(
                    f"Only the upper end of the interval of {row} holds. Movers' jobs show match "
                    f"effects, and a stayer's cannot be told from its own effect: if they are "
                    f"alike, they add {bias:.2g} to {row}, and move the correlation. Fit the "
                    "movers alone for an unbiased figure."
                )
        return bounds
