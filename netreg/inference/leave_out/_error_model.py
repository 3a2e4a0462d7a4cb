"""The one model of the errors: which rows can be left out, in what units, and in which design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, count, warn
from netreg._options import Controls
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.design.selection._selection import EmptySample, select
from netreg.inference.leave_out._bias import Saturated
from netreg.inference.leave_out._control_noise import ControlNoise, has_controls
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows, residual_df
from netreg.inference.regression._normalization import null_direction
from netreg.inference.regression._rank import pair_components
from netreg.linalg._algorithm import Algorithm

T = TypeVar("T")
# From a sample and its fit to how much the controls' noise matters, in a figure's standard errors.
Gauge = Callable[[CodedRows, LeastSquares], float]

# A bias of these many standard errors takes a 95% interval down to 94.5% and to 92%.
NEGLIGIBLE, MISLEADING = 0.2, 0.5
# Where memory matters, what is cheap to rebuild is not held: beyond the first number of rows, the
# factorization of the unpruned sample, and beyond the second, the pruned copy of the rows.
_RELEASE_ABOVE, _KEEP_UP_TO = 1_000_000, 5_000_000


def component_gauge(data: CodedRows, fit: LeastSquares) -> float:
    return data.shared("gauge", fit, lambda: ControlNoise(data, fit).for_components(data.nobs))


def warn_of_partial(ratio: float, remedy: str) -> None:
    if ratio > MISLEADING:
        warn(
            f"controls='partial' takes the fitted controls as known, but their noise moves these "
            f"figures by about {ratio:.1f} standard errors. {remedy}"
        )


@dataclass(frozen=True)
class Settled:
    """Rows that can be left out, their fit, and whether the controls stay in the design.

    Where the rows stand for more that are elsewhere, `merged` has what they lack.
    """

    data: CodedRows
    fit: LeastSquares
    joint: bool
    merged: MergedStayers | None = None

    def shared(self, key: object, build: Callable[[], T]) -> T:
        """What `build` makes of these rows, kept with them for later calls."""
        return self.data.shared((key, self.joint), self.fit, build)

    @property
    def sample(self) -> Sample:
        return self.data.sample if self.merged is None else self.merged.sample

    @property
    def error_variance(self) -> float:
        if self.merged is not None:
            return self.merged.error_variance
        df_resid = residual_df(self.data, self.fit)[0]
        return self.fit.rss / df_resid if df_resid > 0 else np.nan


@dataclass(frozen=True)
class ErrorModel:
    """Errors may be correlated within what is left out at this `level`, and have any variances."""

    level: str
    controls: str
    algorithm: Algorithm
    # Whether to say if controls that are taken as known should not be.
    warns: bool = True

    @classmethod
    def of(
        cls, data: CodedRows, leave_out: str, controls: str, algorithm: Algorithm
    ) -> "ErrorModel":
        """From the user's options. One set of effects, or an edge, has only observations."""
        check_choice("leave_out", leave_out, ("observation", "match", "worker"))
        check_choice("controls", controls, Controls)
        first = data.sides[0]
        if leave_out == "worker" and len(data.sides) == 1:
            raise InputError(
                "leave_out='worker' needs two sets of effects. This model leaves out observations."
            )
        if leave_out == "worker" and any(
            t.slope is not None and t.group == first.group for t in data.terms
        ):
            raise InputError(
                f"leave_out='worker' cannot be used with slopes by {first.group}. Use "
                "leave_out='match'."
            )
        return cls(leave_out if len(data.sides) == 2 else "observation", controls, algorithm)

    def check_term(self, data: CodedRows, name: str) -> None:
        if self.level == "worker" and data.term(name).group == data.sides[0].group:
            raise InputError(
                f"With leave_out='worker', each effect of {name!r} leaves with its rows, and has "
                "no error. Use leave_out='match'."
            )

    def is_joint(self, data: CodedRows, fit: LeastSquares, gauge: Gauge) -> bool:
        """Whether the controls stay in the design."""
        if self.controls == "joint" or not has_controls(data, fit):
            return self.controls == "joint"
        if self.controls == "partial" and not self.warns:
            return False
        ratio = gauge(data, fit)
        if self.controls == "partial":
            warn_of_partial(ratio, "Use controls='auto' or 'joint'.")
        return self.controls == "auto" and ratio > NEGLIGIBLE

    def rule(self, refits: "Refits", sample: str) -> str:
        """A fit on the sample for matches keeps to it."""
        if self.level != "worker":
            return "leave_match_out" if sample == "leave_out" and refits.by_match else sample
        if sample == "leave_match_out":
            raise InputError("leave_out='worker' needs sample='leave_out', which allows for it.")
        return sample

    def settle(
        self,
        refits: "Refits",
        build: Callable[[list[tuple[CodedRows, LeastSquares]], bool], T],
        gauge: Gauge = component_gauge,
        sample: str = "leave_out",
        every: bool = False,
        any_order: bool = False,
    ) -> T:
        """What `build` makes of the rows that can be left out, and of whether to keep the controls.

        The graph settles the sample for two sets of intercepts. With slopes or joint controls,
        `build` may find rows of leverage one, which must go too, and may cut the graph again. It
        pops the rows and their fit from a list, so that it can free them.
        """
        rows, joint, sample = refits.data.sample, None, self.rule(refits, sample)
        while True:
            try:
                fitted = [refits.pruned(rows, sample, every, any_order)]
            except EmptySample as empty:
                if sample != "leave_out" or self.level == "worker":
                    raise
                sample = "leave_match_out"
                try:
                    fitted = [refits.pruned(rows, sample, every, any_order)]
                except EmptySample:
                    raise empty from None
                warn(
                    f"No set stays connected without any one {refits.data.sides[0].group}, so this "
                    "uses sample='leave_match_out'. Fit with that to say so."
                )
            rows = fitted[0][0].sample
            joint = self.is_joint(*fitted[0], gauge) if joint is None else joint
            try:
                return build(fitted, joint)
            except Saturated as found:
                rows = _drop(refits.data.restricted(rows), found.units, "leverage one").sample


def _typical(sets: tuple[int, Ints, Ints] | None, is_first: bool, values: Floats) -> Floats | float:
    """For each level, the median of the values in its connected set."""
    if sets is None or sets[0] == 1:
        return float(np.median(values))
    return pd.Series(values).groupby(sets[1 if is_first else 2]).transform("median").to_numpy()


def _unidentified_rows(data: CodedRows) -> Bools:
    """The rows whose effects could differ, by more than a constant, without changing the fit."""
    rows = np.zeros(data.nobs, bool)
    if data.layout.absorber.signs is None:
        direction, tolerance = null_direction(data)
        sets = pair_components(*data.sides) if len(data.sides) == 2 else None
        for term in data.main_terms:
            own = data.layout.columns[term.name]
            shifts = (
                term.slope is None
                and len({t.group for t in data.terms}) > 1
                or term.origin is not None
            )
            typical = (
                _typical(sets, term.group == data.sides[0].group, direction[own]) if shifts else 0.0
            )
            free = np.abs(direction[own] - typical) > tolerance[own]
            rows |= (
                free[term.codes] if term.origin is None else free[term.codes] | free[term.origin]
            )
    return rows


def _drop(data: CodedRows, rows: Bools, reason: str) -> CodedRows:
    has_slopes = any(term.slope is not None for term in data.main_terms)
    if rows.all() or (reason == "effect not identified" and not has_slopes and rows.mean() > 0.25):
        raise InputError(
            f"The variance components are not identified: {count(int(rows.sum()), 'row')} of "
            f"{data.nobs:,} would be dropped as '{reason}'. Remove any term that is nested in "
            "another or is the sum of others, and any slope that does not vary within its levels."
        )
    return data.narrowed({reason: ~rows})


class Refits:
    """The fit on each pruned sample, kept for later calls unless it is large."""

    def __init__(
        self, data: CodedRows, fit: LeastSquares, by_match: bool = False, is_fitted: bool = True
    ) -> None:
        """`by_match` says that the rows were chosen by ``sample="leave_match_out"``. Unless
        they are fitted, the `fit` is to more rows, and only says which covariates to keep."""
        self.data, self.fit, self.by_match = data, fit, by_match
        self._is_fitted = is_fitted
        self._kept: tuple[CodedRows, LeastSquares] | None = None
        self._kept_for: tuple[str, bool] | None = None
        self._latest: tuple[object, Any] | None = None

    @property
    def keeps_refit(self) -> bool:
        """Whether a refit would serve later calls."""
        return self._is_fitted and self.data.nobs <= _KEEP_UP_TO

    def release(self) -> None:
        """Free the factorization of the unpruned sample, if memory matters."""
        if self.data.nobs > _RELEASE_ABOVE and self._is_fitted:
            self.data.layout.absorber.release()

    def on(self, data: CodedRows) -> "Refits":
        """For `pruned` samples of some of our rows, which are not themselves fitted."""
        return self if data is self.data else Refits(data, self.fit, self.by_match, False)

    def remember(self, key: object, build: Callable[[], T]) -> T:
        """Keep what was built last, unless the sample is large."""
        if self._latest is None or self._latest[0] != key:
            if self.data.nobs > _RELEASE_ABOVE:
                return build()
            self._latest = key, build()
        return cast(T, self._latest[1])

    def pruned(
        self, start: Sample, sample: str, every: bool = False, any_order: bool = False
    ) -> tuple[CodedRows, LeastSquares]:
        """Prune, from the rows of `start`, to identified effects on a leave-out graph.

        If levels may come in `any_order`, the stayers of a sample too large for the cache are
        renumbered.
        """
        asked = (sample, every) if start is self.data.sample else None
        if asked is not None and asked == self._kept_for and self._kept is not None:
            return self._kept
        data = select(self.data.restricted(start), sample, every)
        if self._kept is not None and np.array_equal(self._kept[0].sample.mask, data.sample.mask):
            return self._kept
        if any_order and data.nobs > _KEEP_UP_TO:
            data = data.with_stayers_by_firm()
        if data is not self.data:
            self.release()
        while (rows := _unidentified_rows(data)).any():
            data = select(_drop(data, rows, "effect not identified"), sample, every)
        if data is self.data and self._is_fitted:
            return data, self.fit
        fit = fit_rows(data, self.fit.kept)
        self._kept = (data, fit) if data.nobs <= _KEEP_UP_TO else None
        self._kept_for = asked
        return data, fit
