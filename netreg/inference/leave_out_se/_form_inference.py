"""Standard errors, intervals and diagnostics for leave-out forms (KSS, sections 5 to 7)."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from netreg._errors import warn
from netreg.inference.leave_out._control_noise import has_controls
from netreg.inference.leave_out._parts import CONTROLS
from netreg.inference.leave_out_se._first_order import variance_from_controls
from netreg.inference.leave_out_se._form_variance import Limit, Spectrum
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome
from netreg.inference.leave_out_se._variance_model import Variances

# The share of the variance, and the curvature, beyond which errors are a quarter too large.
_MOSTLY_NOISE, _CURVED = 0.15, 2.0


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
        limit = Limit.of(self.spectrum(row), q, self.outcome, self.sampling.noise)
        return limit.plus(self._further_variance(row))

    def _further_variance(self, row: str) -> float:
        """From the random draws, and from controls that were taken as known."""
        sampling, further = self.sampling, self.errors[row] ** 2
        merged = sampling.merged
        if merged is None and (sampling.joint or not has_controls(sampling.data, sampling.fit)):
            return further
        if merged is not None and not merged.shifts.any():
            return further + self._of_merged(row)
        gradient = 2 * sampling.system.sums(
            self.spectrum(row).matrix.plugin(self.outcome.values[:, None])
        )
        if merged is None:
            return further + variance_from_controls(sampling, gradient[:, 0])
        return further + float(np.sum((gradient.T @ merged.shifts) ** 2)) + self._of_merged(row)

    def _of_merged(self, row: str) -> float:
        """The variance that comes from the spread among merged stayers."""
        return 0.0

    def _side_by_side(
        self, task: Callable[[str], object], rows: list[str], forms: list[str]
    ) -> None:
        """Run a task for each row at once, if that pays, after what the `forms` share."""
        if not forms or not (system := self.sampling.system).suits_threads:
            return
        if system.has_cheap_sandwiches:  # each of which keeps to one core
            steps: list[Callable[[], object]] = [partial(self.spectrum, row) for row in forms]
            system.side_by_side(
                lambda step: step(), [lambda: self.sampling.variance_design, *steps]
            )
        _ = self.sampling.noise, [self.spectrum(row).matrix.correction for row in forms]
        system.side_by_side(task, rows)

    def _announced(
        self, orders: dict[str, int], prepare: Callable[[str], object] | None = None
    ) -> dict[str, Limit]:
        """With a warning for each figure that is not the usual one. `prepare` finds a row's limit,
        and what else will be asked of it."""
        if new := [row for row in self.forms if (row, orders.get(row)) not in self._limits]:
            task = prepare or (lambda row: self.limit(row, orders[row]))
            self._side_by_side(task, list(orders), new)
        limits = {row: self.limit(row, q) for row, q in orders.items()}
        if rows := [row for row, limit in limits.items() if limit.is_degenerate]:
            warn(
                f"{', '.join(rows)}: the error is NaN, because the estimate is, or because the fit "
                "has no residuals."
            )
        return limits

    @property
    def bounded_pair_share(self) -> float:
        return self.sampling.splits.bounded_share

    def standard_errors(self) -> pd.Series:
        limits = self._announced(dict.fromkeys(self.rows, 0), self._is_far_from_normal)
        errors = {row: np.nan if at.is_degenerate else at.error for row, at in limits.items()}
        if rows := list(filter(self._is_far_from_normal, self.forms)):
            warn(
                f"{', '.join(rows)}: the noise lies mostly in one direction, as at a bottleneck, "
                "so the estimate is far from normal and its error can be a third too large. Report "
                "conf_int(), which allows for that."
            )
        return pd.Series(errors, name="bse")

    def _is_far_from_normal(self, row: str) -> bool:
        limit = self.limit(row, 0)
        is_noisy = limit.quadratic > _MOSTLY_NOISE * limit.covariance[-1, -1] > 0
        if not is_noisy or row not in self.forms or row.endswith(f"{CONTROLS})"):
            return False
        return self.spectrum(row).weakest_share() > 0.5 and self.limit(row, 1).curvature > _CURVED

    def _is_beyond_model(self, row: str) -> bool:
        if not isinstance(noise := self.sampling.noise, Variances):
            return False
        beyond = noise.facts.log_size < noise.smallest_reached
        return bool(np.sum(self.spectrum(row).leading(1)[1][beyond] ** 2) > 0.3)

    def bounds(self, alpha: float, q: int | str) -> pd.DataFrame:
        orders = dict.fromkeys(self.rows, 0)
        if q == "auto":
            forms = self.forms
            self._side_by_side(lambda row: self.spectrum(row).weak_directions(), forms, forms)
        for row in self.forms:
            orders[row] = self.spectrum(row).weak_directions() if q == "auto" else int(q)
        limits = self._announced(orders)
        if rows := [row for row in self.forms if orders[row] and self._is_beyond_model(row)]:
            warn(
                f"{', '.join(rows)}: the interval may be too narrow. It leans on a few levels so "
                "small that they take the variance of larger ones, which are less noisy. Drop them."
            )
        bounds = {
            row: at.interval(self.estimates[row], alpha, q == "auto") for row, at in limits.items()
        }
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


def warn_of_stayers(sampling: Sampling, row: str, error: float, by_level: bool = False) -> None:
    """If their match effects bias this variance of the workers' effects by half its `error`."""
    if sampling.level != "match" or not sampling.variances.has_stayer_effects:
        return
    worker, share = sampling.data.sides[0], sampling.weight / sampling.weight.sum()
    if by_level:
        codes = worker.codes[sampling.row]
        share = sampling.weight / worker.totals(sampling.data.weights)[codes] / worker.size
    if (bias := float(share @ sampling.variances.of_stayers())) > error / 2:
        warn(
            f"Only the upper end of the interval of {row} holds. Movers' jobs show match "
            f"effects, and a stayer's cannot be told from its own effect: if they are "
            f"alike, they add {bias:.2g} to {row}, and move the correlation. Fit the "
            "movers alone for an unbiased figure."
        )
