"""Standard errors for a table of families of forms."""

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._control_noise import ControlNoise, has_controls
from netreg.inference.leave_out._error_model import ErrorModel
from netreg.inference.leave_out._families import Parameters
from netreg.inference.leave_out._family_bias import estimate_families, solved_blocks
from netreg.inference.leave_out._group_tables import FamilyTable, of_everyone
from netreg.inference.leave_out._parts import CONTROLS
from netreg.inference.leave_out_se._form_inference import FormInference, warn_of_stayers
from netreg.inference.leave_out_se._form_variance import Limit
from netreg.inference.leave_out_se._merged_variances import variance_of_spread
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, bordered_matrix
from netreg.linalg.matrices._products import Products
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map

# Up to this many figures get their own matrices. More share draws, of which these many batches
# leave 3% of noise in an error.
_FEW_FIGURES, _BATCHES = 24, 36


class FamilyInference(FormInference):
    """The estimates of a table, and their errors.

    As a `FormInference`, it names a figure by its row, and if that has several, by its number too.
    """

    def __init__(
        self,
        table: FamilyTable,
        parameters: Parameters,
        errors: ErrorModel,
        sampling: Sampling | None = None,
    ) -> None:
        self._sampling = sampling
        self._table, self.parameters, self._model, units = table, parameters, errors, None
        if table.extra is not None:
            units = self.sampling.checked().system.solver, self.sampling.cluster_noise
        self.found = found = estimate_families(table.families, parameters, errors, units)
        self.values = {label: found.of_row(row) for label, row in table.rows.items()}
        self.random_errors = {label: found.random_error(row) for label, row in table.rows.items()}
        self._with_errors = [label for label, row in table.rows.items() if row.has_error]
        self._places = {}
        if sum(len(self.values[label]) for label in self._with_errors) <= _FEW_FIGURES:
            self._places = {
                label if len(self.values[label]) == 1 else f"{label} {at}": (label, at)
                for label in self._with_errors
                for at in np.flatnonzero(np.isfinite(self.values[label][:, 2]))
            }
        super().__init__(
            {key: self.values[label][at, 2] for key, (label, at) in self._places.items()},
            {key: self.random_errors[label][at] for key, (label, at) in self._places.items()},
        )

    @property
    def sampling(self) -> Sampling:
        if self._sampling is None:
            self._sampling = Sampling.on(self.parameters.settled, self._model, self._table.extra)
        return self._sampling

    @cached_property
    def _slopes(self) -> dict[str, dict[str, Floats]]:
        moments = self.found.column(2)
        return {label: self._table.rows[label].gradient(moments) for label in self._with_errors}

    def _has_matrix(self, key: str) -> bool:
        """Not if its bias took draws, or it has a linear part from controls taken as known."""
        names, families = self._slopes[self._places[key][0]], self._table.families
        is_linear = any(CONTROLS in families[name].reads for name in names)
        return self.found.solved >= set(names) and (self.sampling.joint or not is_linear)

    @property
    def rows(self) -> list[str]:
        return list(self._places)

    @property
    def forms(self) -> list[str]:
        return [key for key in self._places if "corr(" not in key and self._has_matrix(key)]

    def _products(self, key: str) -> list[list[Products]]:
        """The local and the remote ones of a figure, to first order."""
        (label, at), local, remote = self._places[key], [], []
        for name, slope in self._slopes[label].items():
            family, weights = self._table.families[name], slope * (np.arange(len(slope)) == at)
            local += [block.times(weights) for block in family.local]
            remote += [block.times(weights) for block in family.remote]
        return [local, remote]

    def matrix(self, row: str) -> FormMatrix:
        system, parameters, (local, remote) = (
            self.sampling.system,
            self.parameters,
            self._products(row),
        )
        pattern, size = system.solver.pattern, parameters.n_effects
        values = np.zeros(pattern.n_values)
        for block in local:
            values += block.reader(pattern).toarray()[0]
        values[size:] /= 2
        blocks = system.sandwich(values)
        for number, span, left, right in solved_blocks(remote, system.solve, size):
            weights = remote[number].totals[:, span].toarray()
            blocks += system.paired(system.design @ (left * weights), system.design @ right)
        on_pattern = pattern.matrix(values)
        means = [Products(b.left[:, :size], b.right[:, :size], b.totals) for b in remote]

        def multiply(x: Floats) -> Floats:
            return sum((block.multiply(x) for block in means), on_pattern @ x)

        if (k := system.basis.shape[1]) == 0:
            return bordered_matrix(system, multiply, blocks)
        moves = parameters.embedded(np.zeros((size, k)), np.eye(k))
        image = np.sum([block.multiply(moves) for block in local + remote], axis=0)
        border = system.solve(image[:size]), moves.T @ image
        return bordered_matrix(system, multiply, blocks, border)

    def _changes(self, first: Floats, second: Floats) -> dict[str, Floats]:
        """By row, the sum over columns of the squared first-order change from first'A second."""
        names = {name for slopes in self._slopes.values() for name in slopes}
        found = {name: self._table.families[name].evaluate(first, second) for name in names}
        return {
            label: np.sum(sum(s[:, None] * found[n] for n, s in slopes.items()) ** 2, axis=1)
            for label, slopes in self._slopes.items()
        }

    def _linear(self, changes: Floats) -> dict[str, Floats]:
        theta = np.repeat(2 * self.parameters.values[:, None], changes.shape[1], axis=1)
        return self._changes(theta, changes)

    def _of_controls(self) -> dict[str, Floats]:
        settled = self.parameters.settled
        shifts = np.zeros((self.parameters.n_effects, 1))
        if settled.merged is not None:
            shifts = settled.merged.shifts
        elif not settled.joint and has_controls(settled.data, settled.fit):
            shifts = ControlNoise(settled.data, settled.fit).shifts * settled.error_variance**0.5
        return self._linear(self.parameters.embedded(shifts))

    def _of_stayers(self, label: str) -> Floats:
        sampling, total = self.sampling, np.zeros(len(self.values[label]))
        for name, slope in self._slopes[label].items():
            weights = self._table.families[name].hidden_stayers
            if weights is not None and sampling.merged is not None:
                by_firm = variance_of_spread(sampling.variances, sampling.merged, name)
                total += slope**2 * np.maximum(weights.power(2) @ by_firm, 0)
        return total

    def _of_merged(self, row: str) -> float:
        label, at = self._places[row]
        return float(self._of_stayers(label)[at])

    @cached_property
    def _drawn(self) -> dict[str, Floats]:
        """4θ̂'AVAθ̂ − 2 tr(AVAV), and at least the second term, from draws of the errors.

        That is the variance of the plug-in figure. It leaves out the noise of the correction, and
        keeps the part of the figure's noise that the correction cancels.
        """
        system, noise, algorithm = self.sampling.system, self.sampling.noise, self._model.algorithm

        def one_batch(batch: int) -> tuple[dict[str, Floats], dict[str, Floats]]:
            errors = noise.draw(algorithm.rng(Stream.GROUP_ERRORS, batch))
            solved = system.solve(system.sums(errors))
            changes = self.parameters.embedded(solved, np.einsum("ij,ik->jk", system.basis, errors))
            return self._linear(changes), self._changes(changes, np.roll(changes, 1, axis=1))

        batches = range(max(_BATCHES, len(algorithm.batches)))
        found, controls, out = parallel_map(one_batch, batches, "Errors"), self._of_controls(), {}
        for label in self._with_errors:
            linear, quadratic = np.mean([[a[label], b[label]] for a, b in found], axis=0) / WIDTH
            further = controls[label] + self._of_stayers(label) + self.random_errors[label] ** 2
            out[label] = np.maximum(linear - 2 * quadratic, 2 * quadratic) + further
        return out

    def _limit(self, row: str, q: int) -> Limit:
        label, at = self._places[row]
        return (
            super()._limit(row, q)
            if self._has_matrix(row)
            else Limit.normal(self._drawn[label][at])
        )

    def shortfall(self, row: str) -> float:
        """The factor by which a figure's variance exceeds that from draws, if it does."""
        return max(self.limit(row, 0).covariance[-1, -1] / max(self._drawn[row][0], 1e-300), 1.0)

    def errors_by_row(self) -> dict[str, Floats]:
        """NaN where a figure has none. Those from draws are raised as the whole sample's need."""
        out = {label: np.full(len(values), np.nan) for label, values in self.values.items()}
        if not self._places:
            whole = FamilyInference(
                of_everyone(self.parameters), self.parameters, self._model, self.sampling
            )
            factors = {row: whole.shortfall(row) for row in whole.rows}
            for label, variance in self._drawn.items():
                variance = variance * factors.get(label.replace("corr(", "cov("), 1.0)
                out[label] = np.where(np.isfinite(self.values[label][:, 2]), variance**0.5, np.nan)
        for key, (label, at) in self._places.items():
            out[label][at] = np.sqrt(max(self.limit(key, 0).covariance[-1, -1], 0.0))
        self._warn_of_stayers(out)
        return out

    def _warn_of_stayers(self, errors: dict[str, Floats]) -> None:
        start = f"var({self.sampling.data.sides[0].name}"
        for label in (row for row in errors if row.startswith((f"{start})", f"{start} within"))):
            if np.isfinite(errors[label]).any():
                warn_of_stayers(self.sampling, label, float(np.nanmedian(errors[label])))

    def bounds(self, alpha: float, q: int | str) -> pd.DataFrame:
        self._warn_of_stayers({key: np.array([self.limit(key, 0).error]) for key in self.rows})
        return super().bounds(alpha, q)
