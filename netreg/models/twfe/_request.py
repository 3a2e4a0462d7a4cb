"""One call's options, with the rows and the fit that it is about."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, count, warn
from netreg._options import BY_MATCH, ErrorOptions, PrunedSample
from netreg._quantities import Quantity
from netreg._types import Bools, Floats, Ints
from netreg.base._arguments import read_algorithm
from netreg.base._behind import backing_of, rare_outcomes
from netreg.base._rows import Rows
from netreg.base._target import behind_target, read_target, target_facts
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample, narrow
from netreg.design.rows._support import RowSets
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe import _cautions
from netreg.models.twfe._description import unidentified_note
from netreg.report._counts import ALL_FIGURES, Backing, Counts
from netreg.report._format import label
from netreg.results._backing import FindSets, summed
from netreg.results._figures import controls_fact


def algorithm_fact(draws: int) -> str:
    return f"projection, {draws:,} draws" if draws else "exact"


def outcome_sets(data: CodedRows, other: Floats | None = None) -> Iterator[RowSets]:
    """A variance that one worker or firm makes up would give back its outcome. Any `other` outcome
    has a value for each row of the user's table."""
    values = data.endog if other is None else other[data.sample.mask]
    yield from rare_outcomes(data, values)
    if (squares := (values - np.median(values)) ** 2).any():
        yield RowSets.of(ALL_FIGURES, data, squares + 1e-12 * squares.mean())


@dataclass(frozen=True)
class Request:
    rows: Rows
    refits: Refits
    errors: ErrorModel
    sample: str
    target_name: str | None = None

    @classmethod
    def of(
        cls, rows: Rows, refits: Refits, ways: Sequence[object], options: Mapping[str, Any]
    ) -> "Request":
        """From the user's options, with warnings about what they overlook. `ways` are what the fit
        is clustered by."""
        for name in options:
            check_choice("An option", name, tuple(ErrorOptions.__annotations__))
        check_choice("sample", sample := options.get("sample", "leave_out"), PrunedSample)
        random = {k: options[k] for k in ("algorithm", "draws", "seed", "client") if k in options}
        algorithm = read_algorithm(random, Algorithm(executor=rows.executor)).for_many_solves()
        level, controls = options.get("leave_out", BY_MATCH), options.get("controls", "auto")
        data = rows.held("leave_out='cluster'") if level == "cluster" else refits.data
        errors = ErrorModel.of(data, level, controls, algorithm, options.get("groups"), ways)
        target = options.get("target_weights")
        errors = replace(errors, target=read_target(rows, target, fit=refits.fit))
        if rows.is_held:
            _cautions.warn_of_outcome(data)
            _cautions.warn_of_clusters(data, ways if level is BY_MATCH else ())
        return cls(rows, refits, errors, sample, target if isinstance(target, str) else None)

    def on_few_solves(self) -> "Request":
        """For a call that takes one fit and few solves, and so can invert a larger core."""
        algorithm = replace(self.errors.algorithm, has_many_solves=False)
        return replace(self, errors=replace(self.errors, algorithm=algorithm))

    def with_joint_controls(self, what: str) -> "Request":
        if self.errors.controls == "partial":
            raise InputError(f"{what} is a control, which controls='partial' takes as known.")
        return replace(self, errors=replace(self.errors, controls="joint"))

    def on_rows(self, steps: dict[str, Bools]) -> "Request":
        """On the rows that have the variables of a call, with a warning if some lack them."""
        data = self.refits.data
        if (rows := data.narrowed(steps)) is data:
            return self
        warn(
            f"{count(data.nobs - rows.nobs, 'row')} of the fit lack a variable of this call, or "
            "give NaN in one of its expressions. They are dropped, and the effects are fitted "
            "again on the rest."
        )
        return replace(self, refits=self.refits.on(rows))

    def without_target(self, what: str) -> "Request":
        if self.errors.target is not None:
            raise InputError(f"target_weights= is for decompositions, and not for {what}.")
        return self

    def design(self, every: bool = False, merged: bool = True) -> LeaveOutDesign:
        found = self.rows.design(self.refits, self.errors, self.sample, every, merged)
        _cautions.warn_of_contained(found)
        return found

    def stayer_check(self, by_level: bool = False) -> _cautions.StayerEvidence:
        return _cautions.StayerEvidence(self.refits if self.rows.is_held else None, by_level)

    def target_facts(self, design: LeaveOutDesign | None = None) -> dict[str, Any]:
        sample = None if design is None else design.sample
        return target_facts(self.target_name, self.errors.target, sample)

    def counted(self, sample: Sample) -> Sample:
        """The rows of a sample that count in its figures."""
        target = self.errors.target
        return sample if target is None else narrow(sample, {"": target[sample.mask] > 0})

    def observed(self, design: LeaveOutDesign, columns: Sequence[object]) -> CodedRows:
        return self.rows.observed(design, self.sample, columns)

    def backing(
        self,
        design: LeaveOutDesign,
        *more: FindSets,
        groups: pd.DataFrame | None = None,
        by_firm: Ints | None = None,
    ) -> Backing:
        """That of figures from this design. `groups` has the counts of any groups, and `by_firm`
        the group of each firm, where the rows are on a cluster."""
        movers: dict[str, Any] = {ALL_FIGURES: design.n_movers}
        if groups is not None and "movers" in groups:
            movers |= {label(name): n for name, n in groups["movers"].items()}

        def sums() -> dict[str, dict[str, float]]:
            mass, workers = design.data.focal.totals(design.data.weights), design.data.sides[0].name
            found = {ALL_FIGURES: summed(design.levels[workers], mass, design.n_movers)}
            for at, (name, own) in enumerate(() if groups is None else groups.iterrows()):
                found[label(name)] = summed(own[workers], mass * (by_firm == at), own["movers"])
            return found

        sets = behind_target(self.errors.target, *more, outcome_sets)
        return backing_of(self.rows, self.counted(design.sample), *sets, movers=movers, sums=sums)

    @staticmethod
    def counts(design: LeaveOutDesign) -> Counts:
        return Counts(rows=design.sample.nobs, levels=design.levels, dropped=design.sample.dropped)

    def facts(self, design: LeaveOutDesign) -> dict[str, Any]:
        facts: dict[str, Any] = {"Left out": design.level, **self.target_facts(design)}
        if design.joint is not None:
            facts["Controls"] = controls_fact(design.joint)
        return facts

    @staticmethod
    def notes(design: LeaveOutDesign, rows: Sequence[Quantity]) -> list[str]:
        """With a warning if any of these `rows` is not identified."""
        if not design.unidentified:
            return []
        warn(note := unidentified_note(design.unidentified, rows))
        return [note]
