"""From a fit to a leave-out design: prune, refit, and decide what to do with the controls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._errors import InputError, check_choice, count, warn
from netreg._options import Controls, LeaveOut
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import KEEP_ROWS, CodedRows
from netreg.design.rows._sample import Sample, narrow
from netreg.design.selection._selection import EmptySample, matches_of, select, selection_steps
from netreg.inference.leave_out._clusters import LeftOut, UserClusters, contained_workers
from netreg.inference.leave_out._controls import ControlFit, fitted_controls, has_controls
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._normalization import null_direction
from netreg.inference.regression._rank import pair_components
from netreg.linalg._algorithm import Algorithm

# How much the noise of the controls biases a figure, in that figure's standard errors.
ControlBias = Callable[[ControlFit], float]
OF_COMPONENTS: ControlBias = attrgetter("for_components")
# A bias of these many standard errors takes a 95% interval down to 94.5% and to 92%.
NEGLIGIBLE, MISLEADING = 0.2, 0.5


def warn_of_partial(ratio: float, remedy: str, above: float = MISLEADING) -> None:
    if ratio > above:
        warn(
            f"controls='partial' takes the fitted controls as known, but their noise moves these "
            f"figures by about {ratio:.1f} standard errors. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The user's assumptions: errors may be correlated within what is left out, and may have any
    variances.

    Attributes
    ----------
    level
        What is left out: an observation, a match, a worker, or one of the `clusters`.
    controls
        Whether the controls stay in the design.
    algorithm, clusters
    target
        For each row of the user's table, its weight in a variance, if that is not the fit's.
    """

    level: str
    controls: str
    algorithm: Algorithm
    clusters: UserClusters | None = None
    target: Floats | None = None

    @classmethod
    def of(
        cls,
        data: CodedRows,
        leave_out: str,
        controls: str,
        algorithm: Algorithm,
        groups: object = None,
        ways: Sequence[object] = (),
    ) -> "ErrorModel":
        """From the user's options. `ways` are what the fit is clustered by.

        One set of effects, or an edge, has observations in place of matches.
        """
        check_choice("leave_out", leave_out, LeaveOut)
        check_choice("controls", controls, Controls)
        first, clusters = data.sides[0], None
        if leave_out == "cluster":
            if groups is None and len(ways) != 1:
                raise InputError(
                    "leave_out='cluster' needs groups=, such as groups='classroom', unless the fit "
                    "is clustered by one column."
                )
            clusters = UserClusters.of(data, ways[0] if groups is None else groups)
            clusters.check(data)
            leave_out = clusters.built_in_level(data) or leave_out
        elif groups is not None:
            raise InputError("groups= names the clusters to leave out. Add leave_out='cluster'.")
        if leave_out == "worker" and len(data.sides) == 1:
            raise InputError(
                "leave_out='worker' needs two sets of effects. This model leaves out observations."
            )
        if leave_out == "match" and len(data.sides) == 1:
            leave_out = "observation"
        found = cls(leave_out, controls, algorithm, clusters)
        has_slopes = any(t.slope is not None and t.group == first.group for t in data.terms)
        if has_slopes and found.leaves_workers(data):
            raise InputError(
                f"leave_out={leave_out!r} cannot be used with slopes by {first.group}. Use "
                "leave_out='match'."
            )
        return found

    def leaves_workers(self, data: CodedRows) -> bool:
        """Whether workers' effects leave with the rows that are left out."""
        if self.level != "cluster" or self.clusters is None:
            return self.level == "worker"
        return contained_workers(data, self.clusters.among(data))[1]

    def check_term(self, data: CodedRows, name: str) -> None:
        if data.term(name).group == data.sides[0].group and self.leaves_workers(data):
            raise InputError(
                f"With leave_out={self.level!r}, effects of {name!r} leave with their rows, and "
                "so their noise cannot be estimated. Use leave_out='match'."
            )

    def is_joint(self, refit: "Refit", bias: ControlBias) -> bool:
        """Whether the controls stay in the design."""
        if refit.controls is None or self.controls == "joint":
            return refit.controls is not None
        ratio = bias(refit.controls)
        if self.controls == "partial":
            warn_of_partial(ratio, "Use controls='auto' or 'joint'.")
        return self.controls == "auto" and ratio > NEGLIGIBLE


def _has_two_intercepts(data: CodedRows) -> bool:
    return len(data.main_terms) == 2 and all(term.is_intercept for term in data.main_terms)


class Refit:
    """The fit on a sample of the `whole` rows, and the designs that are made of it.

    Only the covariates that are `allowed` can be kept. The rows are copied and fitted when they are
    first needed, which a match panel without controls never does.
    """

    def __init__(
        self, whole: CodedRows, sample: Sample, allowed: Ints, fit: LeastSquares | None = None
    ) -> None:
        self._whole, self.sample, self._allowed, self._fit = whole, sample, allowed, fit
        self._designs: dict[tuple[object, bool, bool], LeaveOutDesign] = {}

    @cached_property
    def data(self) -> CodedRows:
        return self._whole.restricted(self.sample)

    @cached_property
    def fit(self) -> LeastSquares:
        return self._fit or fit_rows(self.data, self._allowed)

    @cached_property
    def controls(self) -> ControlFit | None:
        if len(self._allowed) == 0 and len(self._whole.terms) == len(self._whole.main_terms):
            return None
        return ControlFit(self.data, self.fit) if has_controls(self.data, self.fit) else None

    def net_outcome(self) -> Floats:
        """By row, the outcome less any fitted controls. Without controls it takes no fit."""
        data = self.data
        return data.endog if self.controls is None else data.endog - fitted_controls(data, self.fit)

    def unidentified_rows(self) -> Bools:
        if self.data.border.width:  # the fit solves for the border, beside its own columns
            self._fit = self.fit
        return _unidentified_rows(self.data)

    def _suits_panel(self, level: str) -> bool:
        """Whether a match panel has the units, when the controls are subtracted."""
        if not _has_two_intercepts(self._whole) or level != "observation":
            return _has_two_intercepts(self._whole)
        matches = matches_of(self.data)  # an observation is a match if no mover's has two rows
        moving = matches.is_mover[matches.worker]
        return bool(moving[matches.of_row].sum() == moving.sum())

    def with_outcome(self, outcome: Floats) -> "Refit":
        """The same model for another outcome of our rows. The two share their solvers."""
        _ = self.data.layout, self.data.main_layout
        allowed = self._allowed if self.controls is None else self.fit.kept
        return Refit(self.data.with_values(endog=outcome), self.sample, allowed)

    def _on_panel(
        self,
        level: str,
        merged: bool,
        target: Floats | None = None,
        like: LeaveOutDesign | None = None,
    ) -> LeaveOutDesign:
        if self.controls is not None and self.data.nobs > KEEP_ROWS:
            self.data.main_layout.release()  # the panel has a solver of its own
        rows = self._whole if self.controls is None else self.data
        own = None if target is None else target[rows.sample.mask]
        return LeaveOutDesign.of_matches(rows, self.sample, level, self.controls, merged, own, like)

    def design(
        self, errors: ErrorModel, joint: bool, merged: bool, like: LeaveOutDesign | None = None
    ) -> LeaveOutDesign:
        """The match panel if it serves, with its stayers `merged` or not, and else the rows.

        Only a merged panel has taken in any target weights. `like` is as in `of_matches`.
        """
        level, clusters = errors.level, errors.clusters if errors.level == "cluster" else None
        on_panel = not joint and clusters is None and self._suits_panel(level)
        if on_panel and merged and errors.target is not None:
            return self._on_panel(level, merged, errors.target, like)
        key = clusters or level, joint, merged and on_panel
        if key not in self._designs:
            controls = None if joint else self.controls
            if clusters is not None:
                left_out = LeftOut.of(self.data, clusters)
                found = LeaveOutDesign.of_clusters(self.data, self.fit, left_out, controls)
            elif on_panel:
                found = self._on_panel(level, merged, None, like)
            else:
                found = LeaveOutDesign.of_rows(self.data, self.fit, level, controls)
            self._designs = dict([*self._designs.items(), (key, found)][-2:])
        return self._designs[key]

    def design_like(self, other: LeaveOutDesign, errors: ErrorModel) -> LeaveOutDesign:
        """With the units and the leverages of the design of another outcome of our rows."""
        found = self.design(errors, other.is_joint, other.is_merged, other)
        found.share_units(other)
        return _with_target(found, errors)


def _with_target(design: LeaveOutDesign, errors: ErrorModel) -> LeaveOutDesign:
    if errors.target is None:
        return design
    if not (weights := errors.target[design.sample.mask]).any():
        raise InputError("The target weights are zero in every row of the leave-out sample.")
    return design if design.has_target else design.with_target(weights)


class Refits:
    """A fit, and its refits on the samples that leave-out estimation needs.

    Parameters
    ----------
    data, fit
    by_match
        Whether the rows were chosen by ``sample="leave_match_out"``, which later calls keep to.
    is_fitted
        If False, the `fit` is to more rows, and only says which covariates to keep.
    """

    def __init__(
        self, data: CodedRows, fit: LeastSquares, by_match: bool = False, is_fitted: bool = True
    ) -> None:
        self.data, self.fit, self.by_match, self._is_fitted = data, fit, by_match, is_fitted
        self._kept: dict[tuple[str, bool], Refit] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    def on(self, data: CodedRows) -> "Refits":
        """For some of our rows, such as a window of years."""
        return self if data is self.data else Refits(data, self.fit, self.by_match, False)

    def refit(self, rule: str, every: bool = False) -> Refit:
        """The refit on the largest set that the sample `rule` leaves, or on `every` set."""
        key = rule, every
        found = self._kept.get(key) or self._pruned(self.data, rule, every)
        if self.data.nobs <= KEEP_ROWS:
            others = [item for item in self._kept.items() if item[0] != key]
            self._kept = dict([*others[-1:], (key, found)])
        return found

    def _pruned(self, data: CodedRows, rule: str, every: bool) -> Refit:
        """Prune to a sample on which, unless it is the fitted one, the effects are identified."""
        steps = selection_steps(data, rule, every)
        sample = narrow(data.sample, steps) if steps else data.sample
        if self._is_fitted and sample.nobs < self.data.nobs:  # later calls rebuild it if they must
            self.data.release()
        del steps
        refit = self._refit_on(data, sample)
        if rule == "all" or (_has_two_intercepts(data) and len(data.terms) == 2):
            return refit
        while (rows := refit.unidentified_rows()).any():
            data = select(_drop(refit.data, rows, "effect not identified"), rule, every)
            refit = self._refit_on(data, data.sample)
        return refit

    def _refit_on(self, data: CodedRows, sample: Sample) -> Refit:
        for kept in self._kept.values():
            if (
                np.array_equal(kept.sample.mask, sample.mask)
                and kept.sample.dropped == sample.dropped
            ):
                return kept
        is_same = self._is_fitted and sample.nobs == self.data.nobs
        return Refit(data, sample, self.fit.kept, self.fit if is_same else None)

    def leave_out_refit(
        self, errors: ErrorModel, rule: str = "leave_out", every: bool = False
    ) -> tuple[Refit, str]:
        """The refit on the rows that can be left out, and the rule that chose them."""
        if errors.level == "worker" and rule == "leave_match_out":
            raise InputError("leave_out='worker' needs sample='leave_out', which allows for it.")
        has_choice = rule == "leave_out" and errors.level != "worker"
        rule = "leave_match_out" if has_choice and self.by_match else rule
        try:
            return self.refit(rule, every), rule
        except EmptySample as empty:
            if not has_choice or self.by_match:
                raise
            try:
                found = self.refit("leave_match_out", every)
            except EmptySample:
                raise empty from None
        warn(
            f"No set stays connected without any one {self.data.sides[0].group}, so this uses "
            "sample='leave_match_out'. Fit with that to say so."
        )
        return found, "leave_match_out"

    def design(
        self,
        errors: ErrorModel,
        rule: str = "leave_out",
        *,
        every: bool = False,
        merged: bool = True,
        bias: ControlBias = OF_COMPONENTS,
    ) -> LeaveOutDesign:
        """The design in which every unit can be left out.

        The graph settles the sample for two sets of intercepts. With slopes or joint controls, more
        rows may have leverage one. They are dropped too, which may cut the graph again.

        Parameters
        ----------
        errors
        rule, every
            As in `refit`. The rules "all" and "connected" keep the units that cannot be left out.
        merged
            False for a figure that tells the stayers of a firm apart.
        bias
            By which ``controls="auto"`` judges the noise of the controls.
        """
        return _with_target(self._settled(errors, rule, every, merged, bias), errors)

    def _settled(
        self, errors: ErrorModel, rule: str, every: bool, merged: bool, bias: ControlBias
    ) -> LeaveOutDesign:
        refit, rule = self.leave_out_refit(errors, rule, every)
        joint = errors.is_joint(refit, bias)
        while True:
            design = refit.design(errors, joint, merged)
            if rule in ("all", "connected"):
                return design
            if refit not in self._kept.values():
                del refit  # and its rows with it, before the draws take their memory
            if not (stuck := design.stuck(design.units(errors.algorithm))).any():
                return design
            if design.is_merged:  # a leverage is one by rounding, as under extreme weights
                refit, merged = self.leave_out_refit(errors, rule, every)[0], False
                continue
            rows = self.data.restricted(design.sample)
            stuck = design.observations.of_units(stuck)
            refit = self._pruned(_drop_stuck(rows, stuck, errors), rule, every)

    def behind(self, design: LeaveOutDesign) -> Refit:
        """The refit on the sample of one of our designs."""
        return self._refit_on(self.data, design.sample)


def _typical(sets: tuple[int, Ints, Ints] | None, is_first: bool, values: Floats) -> Floats | float:
    """For each level, the median of the values in its connected set."""
    if sets is None or sets[0] == 1:
        return float(np.median(values))
    return pd.Series(values).groupby(sets[1 if is_first else 2]).transform("median").to_numpy()


def _unidentified_rows(data: CodedRows) -> Bools:
    """The rows whose effects could differ, by more than a constant, without changing the fit."""
    rows = np.zeros(data.nobs, bool)
    if not data.layout.is_laplacian:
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


def _drop_stuck(data: CodedRows, rows: Bools, errors: ErrorModel) -> CodedRows:
    if errors.level != "cluster" or errors.clusters is None:
        return _drop(data, rows, "leverage one")
    if rows.all():
        raise InputError(
            f"None of the clusters {errors.clusters.name!r} can be left out, since some effect has "
            "no estimate without each of them. Use smaller clusters."
        )
    return data.narrowed({"cluster cannot be left out": ~rows})


def _drop(data: CodedRows, rows: Bools, reason: str) -> CodedRows:
    has_slopes = any(term.slope is not None for term in data.main_terms)
    if rows.all() or (reason == "effect not identified" and not has_slopes and rows.mean() > 0.25):
        raise InputError(
            f"The variance components are not identified: {count(int(rows.sum()), 'row')} of "
            f"{data.nobs:,} would be dropped as '{reason}'. Remove any term that is nested in "
            "another or is the sum of others, and any slope that does not vary within its levels."
        )
    return data.narrowed({reason: ~rows})
