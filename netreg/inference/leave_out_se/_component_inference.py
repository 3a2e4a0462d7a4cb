"""Inference on the rows of a decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._errors import warn
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._decomposition import DecompositionOptions
from netreg.inference.leave_out._error_model import ErrorModel, Settled
from netreg.inference.leave_out._merging import lightest
from netreg.inference.leave_out._parts import CONTROLS, FormBuilder, VariancePart, VarianceParts
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.leave_out_se._first_order import variance_of_plugin
from netreg.inference.leave_out_se._form_inference import FormInference, warn_of_stayers
from netreg.inference.leave_out_se._form_variance import Limit
from netreg.inference.leave_out_se._merged_variances import variance_of_spread
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, combination
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map

_SIDE_BY_SIDE = 5_000_000


def _same(settled: Settled) -> Settled:
    return settled


class ComponentInference(FormInference):
    """The row that is named as `split` gets the error of Lemma 5."""

    def __init__(
        self,
        settled: Callable[[], Settled],
        terms: Sequence[Term],
        table: EstimateTable,
        options: DecompositionOptions,
        split: str | None = None,
    ) -> None:
        """`settled` finds the rows again, when they are needed."""
        super().__init__(*table.last_column())
        self._find_rows, self._options, self._by_lemma = settled, options, split
        self._table = table
        self._parts = VarianceParts.of(terms, options.by_level, "var(xb)" in self.estimates)
        if split:
            self.sampling.splits  # noqa: B018 - so that a design without paths is refused at once

    @cached_property
    def _settled(self) -> Settled:
        return self._find_rows()

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling.on(self._settled, self._options.errors)

    @property
    def _rough(self) -> ErrorModel:
        """The fewest draws, for the leverages and the blocks of B, add little to an error."""
        errors = self._options.errors
        return replace(errors, algorithm=replace(errors.algorithm.for_many_solves(), draws=1))

    @cached_property
    def _lighter(self) -> "ComponentInference | None":
        """The same errors and intervals, from many stayers merged by firm."""
        options = self._options
        if options.by_level or self._by_lemma:
            return None
        settled = vars(self).get("_settled") or self._find_rows()
        if (light := lightest(settled, options.errors.level)) is settled:
            vars(self)["_settled"] = settled
            return None
        return ComponentInference(
            partial(_same, light),
            light.data.terms,
            self._table,
            replace(options, errors=self._rough),
        )

    def standard_errors(self) -> pd.Series:
        if (lighter := self._lighter) is None:
            return super().standard_errors()
        with one_blas_thread:
            found = lighter.standard_errors()
        rest = {
            row: np.nan if at.is_degenerate else at.error for row, at in self._of_controls.items()
        }
        return pd.Series(found.to_dict() | rest, name=found.name)

    @cached_property
    def _of_controls(self) -> dict[str, Limit]:
        """For the rows that merged stayers cannot give."""
        if not (
            parts := [p for p in self._parts.of_controls if np.isfinite(self.estimates[p.label])]
        ):
            return {}
        sampling = Sampling.on(self._find_rows(), self._rough)
        task = partial(variance_of_plugin, sampling, names=self._parts.names)
        found = parallel_map(
            task, parts, threads=None if sampling.data.nobs <= _SIDE_BY_SIDE else 1
        )
        return {part.label: Limit.normal(variance) for part, variance in zip(parts, found)}

    @property
    def _joint(self) -> bool:
        return self.sampling.joint

    @cached_property
    def _by_label(self) -> dict[str, VariancePart]:
        parts = self._parts.of_effects
        if self.sampling.merged is None:
            parts += self._parts.of_controls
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
        cov, a, b = (
            self.estimates[p.label] if self._by_label[p.label] == p else m.estimate(self.outcome)
            for p, m in zip(parts, matrices)
        )
        unit = 1 / np.sqrt(abs(a * b))
        return combination(matrices, [unit, -unit * cov / (2 * a), -unit * cov / (2 * b)])

    def _side_by_side(
        self, task: Callable[[str], object], rows: list[str], forms: list[str]
    ) -> None:
        if not self._by_lemma:  # which may warn
            super()._side_by_side(task, rows, forms)

    def _of_merged(self, row: str) -> float:
        sampling, label = self.sampling, f"var({self._parts.names[0]})"
        assert sampling.merged is not None
        slope = float(row == label)
        if row.startswith("corr("):
            slope = self.estimates[row] / (2 * self.estimates[label])
        total = variance_of_spread(sampling.variances, sampling.merged, label).sum()
        return max(float(total), 0.0) * (slope / sampling.weight.sum()) ** 2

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
        if self._lighter is not None:
            with one_blas_thread:
                bounds = self._lighter.bounds(alpha, q)
            for row, limit in self._of_controls.items():
                bounds.loc[row] = limit.interval(self.estimates[row], alpha)
            return bounds
        bounds, row = super().bounds(alpha, q), f"var({self.sampling.data.sides[0].name})"
        if row in self.forms:
            warn_of_stayers(self.sampling, row, self.limit(row, 0).error, self._options.by_level)
        return bounds
