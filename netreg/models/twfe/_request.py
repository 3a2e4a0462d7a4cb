"""One call's options, with the rows and the fit that it is about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from netreg._errors import check_choice, warn
from netreg._options import ErrorOptions, PrunedSample
from netreg._quantities import Quantity
from netreg.base._arguments import read_algorithm
from netreg.base._rows import Rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe._description import unidentified_note
from netreg.report._counts import Counts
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
