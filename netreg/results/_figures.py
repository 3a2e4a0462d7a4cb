"""What a decomposition holds, and the list of those that a fit has computed."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import pandas as pd

from netreg._errors import InputError, warn
from netreg._quantities import Kind, Quantity, by_label, read_labels
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.leave_out_se._inference import FormInference
from netreg.report._counts import Counts
from netreg.results._migration import split_counts, upgraded_figures

_STORED = ("table", "mc_error", "draws", "facts", "counts", "left_out", "joint", "over_rows")
# The key in `Figures.computed` that records that the user has read `bse`.
_BSE_WAS_READ = "bse was read"


class NoInference(Enum):
    """Why a decomposition has no object for inference. Files hold the name of the member."""

    NOT_OFFERED = "Standard errors and intervals exist for TWFE and NetworkRobust only."
    NONE_GIVEN = "This model gave no standard errors."
    ONLY_ERRORS_GIVEN = "This model gave standard errors, and nothing else for inference."
    NOT_SAVED = "This was not computed before the results were saved."


def controls_fact(joint: bool) -> str:
    return "joint" if joint else "partialled out"


@dataclass(frozen=True)
class Call:
    """The `options` of a decomposition that differ from their `defaults`."""

    options: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, method: Callable[..., Any], **given: Any) -> "Call":
        defaults = {name: inspect.signature(method).parameters[name].default for name in given}
        return cls({k: v for k, v in given.items() if v != defaults[k]}, defaults)

    @property
    def values(self) -> dict[str, Any]:
        return self.defaults | self.options

    def __str__(self) -> str:
        return f"variance_components({', '.join(f'{k}={v!r}' for k, v in self.options.items())})"


@dataclass(frozen=True, eq=False)
class Figures:
    """A table of components, with all that is known about it.

    Attributes
    ----------
    quantities
        What each row of `table` and of `over_rows` estimates, by its label.
    facts
        Lines for the head of a summary, besides those made from the next three fields.
    counts
        The levels and the movers behind the figures. The rows are those of `sample`.
    left_out
        The unit that was left out, such as ``"match"``.
    joint
        Whether the controls stayed in the design. It is None if there are none.
    computed
        What has been asked of `inference` so far. Copies share it.
    over_rows
        Where the variances of the effects do not count rows, a decomposition that does. It is
        printed in place of the other rows.
    later
        A model's own function for its standard errors.
    levels
        The levels of each side in the fit, which stand in where `counts` has none.
    """

    table: pd.DataFrame
    quantities: Mapping[str, Quantity]
    mc_error: pd.Series
    draws: int
    sample: Sample
    facts: Mapping[str, Any]
    counts: Counts = field(default_factory=Counts)
    left_out: str | None = None
    joint: bool | None = None
    notes: Sequence[str] = ()
    inference: FormInference | None = None
    no_inference: NoInference = NoInference.NOT_OFFERED
    call: Call = field(default_factory=Call)
    computed: dict[Any, Any] = field(default_factory=dict)
    over_rows: pd.DataFrame | None = None
    later: Callable[[], Any] | None = None
    levels: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: EstimateTable,
        sample: Sample,
        facts: Mapping[str, Any],
        **rest: Any,
    ) -> "Figures":
        """From a model's table."""
        labels = [quantity.label for quantity in table.rows]
        frame = pd.DataFrame(table.values, labels, list(table.columns))
        errors = pd.Series(table.mc_error, labels, name="mc_error")
        return cls(frame, by_label(table.rows), errors, table.draws, sample, dict(facts), **rest)

    @classmethod
    def given(
        cls, table: Any, sample: Sample, bse: Any, facts: Mapping[str, Any], notes: Sequence[str]
    ) -> "Figures":
        """From a table of the user's own."""
        try:
            frame = pd.DataFrame(table, dtype=float, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"table must be numbers, components by estimators: {error}") from None
        if frame.empty or not frame.index.is_unique or frame.index.inferred_type != "string":
            raise InputError("The rows of table need distinct names, such as 'var(firm)'.")
        if not isinstance(sample, Sample):
            raise InputError(f"sample must be a model's Sample; got a {type(sample).__name__}.")
        errors = pd.Series(0.0, frame.index, name="mc_error")
        why = NoInference.NONE_GIVEN if bse is None else NoInference.ONLY_ERRORS_GIVEN
        # Rules of disclosure honour the levels that a user's facts give, as those of an old file.
        quantities, (counts, rest) = by_label(read_labels(frame.index)), split_counts(facts)
        found = cls(
            frame, quantities, errors, 0, sample, rest, counts, notes=list(notes), no_inference=why
        )
        if callable(bse):
            return replace(found, later=bse)
        if bse is not None:
            found.computed["bse"] = found.checked_errors(bse)
            found.show_errors()
        return found

    def checked_errors(self, bse: Any) -> pd.Series:
        errors = pd.Series(bse, dtype=float, name="bse", copy=True)
        if len(unknown := errors.index.difference(self.table.index)):
            raise InputError(f"bse names {list(unknown)}, which are not rows of the table.")
        return errors

    def with_over_rows(self, table: pd.DataFrame, quantities: Iterable[Quantity]) -> "Figures":
        return replace(
            self, over_rows=table, quantities={**self.quantities, **by_label(quantities)}
        )

    def rows_of(self, *kinds: Kind) -> list[str]:
        """The labels of the rows of these kinds, in the order of the table."""
        return [label for label in self.table.index if self.quantities[label].kind in kinds]

    @property
    def counts_table(self) -> pd.DataFrame | None:
        """The levels behind the figures, for a rule of disclosure."""
        own = self.counts.table()
        return Counts(levels=self.levels).table() if own is None else own

    def printed_facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = replace(self.counts, rows=self.sample.nobs).facts()
        if self.left_out is not None:
            facts["Left out"] = self.left_out
        facts |= self.facts
        return facts if self.joint is None else facts | {"Controls": controls_fact(self.joint)}

    @property
    def shows_errors(self) -> bool:
        """Whether tables show standard errors when their caller does not say.

        They do once the user has read `bse`. No other call changes this, even one that computes
        the standard errors.
        """
        return _BSE_WAS_READ in self.computed

    def show_errors(self) -> None:
        self.computed[_BSE_WAS_READ] = True

    @property
    def has_given_errors(self) -> bool:
        return self.no_inference is NoInference.ONLY_ERRORS_GIVEN

    @property
    def lacks_errors(self) -> bool:
        """Whether the estimator has none at all."""
        if self.inference is not None or self.has_given_errors or "bse" in self.computed:
            return False
        has_estimator = not {"leave_out", "shock_robust"}.isdisjoint(self.table)
        return self.no_inference is NoInference.NOT_OFFERED or not has_estimator

    def warn_of_undefined(self) -> None:
        last = self.table.iloc[:, -1]
        undefined = [row for row in self.rows_of(Kind.CORRELATION) if pd.isna(last[row])]
        if undefined and (last[self.rows_of(Kind.VARIANCE)] <= 0).any():
            warn(f"{', '.join(undefined)} is NaN, because a {last.name} variance is not positive.")

    def detached(self) -> "Figures":
        """A copy that keeps nothing of the size of the data alive."""
        light = replace(
            self, sample=SampleCounts(self.sample.nobs, self.sample.dropped), later=None
        )
        if self.inference is None:
            return light
        return replace(light, inference=None, no_inference=NoInference.NOT_SAVED)

    def state(self) -> dict[str, Any]:
        """What a file holds."""
        state = {name: getattr(self, name) for name in _STORED}
        state |= {
            "notes": list(self.notes),
            "options": self.call.options,
            "quantities": list(self.quantities.values()),
            "no_inference": self.no_inference.name,
            "computed": {key: v for key, v in self.computed.items() if key != _BSE_WAS_READ},
            "shows_errors": self.shows_errors,
            "levels": dict(self.levels),
        }
        sample = {"nobs": self.sample.nobs, "dropped": self.sample.dropped}
        return state | {"defaults": self.call.defaults, "sample": sample}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Figures":
        state = upgraded_figures(state)
        figures = cls(
            quantities=by_label(state["quantities"]),
            sample=SampleCounts(**state["sample"]),
            no_inference=NoInference[state["no_inference"]],
            call=Call(state["options"], state["defaults"]),
            **{name: state[name] for name in (*_STORED, "notes", "computed", "levels")},
        )
        if state["shows_errors"]:
            figures.show_errors()
        return figures

    def column(self, errors: bool) -> tuple[dict[str, Any], dict[str, float], dict[str, Any]]:
        """The figures, their errors and their method, for a column of `summary_col`."""
        last, facts = self.table.iloc[:, -1], self.printed_facts()
        method = {"Decomposition": last.name, "Left out": facts.get("Left out")}
        method |= {"Weighting": self.call.values.get("weighting", "observation")}
        method |= {"Controls": facts.get("Controls")}
        named = {k: v for k, v in self.call.options.items() if k not in ("leave_out", "weighting")}
        method["Other options"] = ", ".join(f"{k}={v!r}" for k, v in named.items()) or None
        method |= {"Observations decomposed": self.sample.nobs}
        is_shown = errors or self.shows_errors
        return last.to_dict(), dict(self.computed.get("bse", {})) if is_shown else {}, method


class DecompositionLog:
    """The decompositions of one fit, the latest last, for tables and for saving."""

    def __init__(self, entries: Sequence[Figures] = ()) -> None:
        self.entries = list(entries)
        self.levels: Mapping[str, int] = {}

    def add(self, figures: Figures, call: Call) -> Figures:
        """It replaces any from the same call, and takes over what was computed for that one."""
        computed = figures.computed
        for old in [old for old in self.entries if old.call.options == call.options]:
            if figures.inference is not None or figures.later is not None:
                computed = old.computed | computed
            self.entries.remove(old)
        figures = replace(figures, call=call, computed=computed, levels=self.levels)
        self.entries.append(figures.detached())
        return figures
