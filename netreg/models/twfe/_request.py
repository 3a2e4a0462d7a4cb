"""One call's options, with the rows and the fit that it is about."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from netreg._errors import check_choice, warn
from netreg._options import ErrorOptions, PrunedSample
from netreg.base._arguments import read_algorithm
from netreg.base._rows import Rows
from netreg.inference.leave_out._control_noise import has_controls
from netreg.inference.leave_out._error_model import ErrorModel, Refits, Settled
from netreg.inference.regression._overlap import split_between_effects_and_controls
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe._description import unidentified_note
from netreg.report._counts import Counts
from netreg.results._figures import controls_fact

T = TypeVar("T")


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

    def settle(
        self, build: Callable[[Settled], T], every: bool = False, columns: Sequence[object] = ()
    ) -> T:
        return self.rows.settle(self.refits, self.errors, build, self.sample, every, columns)

    def counts(self, settled: Settled) -> Counts:
        data, merged, sample = settled.data, settled.merged, settled.sample
        levels = {term.group: term.size for term in data.sides}
        if merged is not None:
            levels[data.sides[0].group] += int((merged.count - 1).clip(0).sum())
        return Counts(rows=sample.nobs, levels=levels, dropped=sample.dropped)

    def joint(self, settled: Settled) -> bool | None:
        """Whether the controls stay in the design, or None if there are none."""
        data, merged = settled.data, settled.merged
        if has_controls(data, settled.fit) or (merged is not None and merged.controls is not None):
            return settled.joint
        return None

    def facts(self, settled: Settled) -> dict[str, Any]:
        facts: dict[str, Any] = {"Left out": self.errors.level}
        if (joint := self.joint(settled)) is not None:
            facts["Controls"] = controls_fact(joint)
        return facts

    def notes(self, settled: Settled, rows: Sequence[str]) -> list[str]:
        """With a warning if any of these `rows` is not identified."""
        fitted = self.refits if settled.merged else settled
        if not (split := split_between_effects_and_controls(fitted.data, fitted.fit)):
            return []
        warn(note := unidentified_note(split, rows))
        return [note]
