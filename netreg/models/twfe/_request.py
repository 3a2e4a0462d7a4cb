"""One call's options, with the rows and the fit that it is about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from netreg._errors import check_choice, warn
from netreg._options import ErrorOptions, PrunedSample
from netreg._quantities import Quantity
from netreg._types import Ints
from netreg.base._arguments import read_algorithm
from netreg.base._behind import backing_of
from netreg.base._rows import Rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe._description import unidentified_note
from netreg.report._counts import ALL_FIGURES, Backing, Counts
from netreg.report._format import label
from netreg.results._backing import FindSets, summed
from netreg.results._figures import controls_fact


def algorithm_fact(draws: int) -> str:
    return f"projection, {draws:,} draws" if draws else "exact"


@dataclass(frozen=True)
class Request:
    rows: Rows
    refits: Refits
    errors: ErrorModel
    sample: str

    @classmethod
    def of(cls, rows: Rows, refits: Refits, options: Mapping[str, Any]) -> "Request":
        for name in options:
            check_choice("An option", name, tuple(ErrorOptions.__annotations__))
        check_choice("sample", sample := options.get("sample", "leave_out"), PrunedSample)
        random = {k: options[k] for k in ("algorithm", "draws", "seed", "client") if k in options}
        algorithm = read_algorithm(random, Algorithm(executor=rows.executor)).for_many_solves()
        level, controls = options.get("leave_out", "match"), options.get("controls", "auto")
        return cls(rows, refits, ErrorModel.of(refits.data, level, controls, algorithm), sample)

    def design(self, every: bool = False, merged: bool = True) -> LeaveOutDesign:
        return self.rows.design(self.refits, self.errors, self.sample, every, merged)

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

        return backing_of(self.rows, design.sample, *more, movers=movers, sums=sums)

    @staticmethod
    def counts(design: LeaveOutDesign) -> Counts:
        return Counts(rows=design.sample.nobs, levels=design.levels, dropped=design.sample.dropped)

    @staticmethod
    def facts(design: LeaveOutDesign) -> dict[str, Any]:
        facts: dict[str, Any] = {"Left out": design.level}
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
