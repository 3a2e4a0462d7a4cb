"""What a decomposition holds, and the list of those that a fit has computed."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from netreg._errors import InputError, warn
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.leave_out_se._form_inference import FormInference
from netreg.report._content import sample_counts

_NO_INFERENCE = "Standard errors and intervals exist for TWFE and NetworkRobust only."
_GIVEN = "This model gave standard errors, and nothing else for inference."
_STORED = ("table", "mc_error", "draws", "facts", "notes", "no_inference", "computed")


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
    """`computed` holds what has been asked of `inference` so far, and copies share it.
    `no_inference` says why there is none. Where the variances of the effects do not count rows,
    `over_rows` may hold a decomposition that does, to be printed in place of the other rows."""

    table: pd.DataFrame
    mc_error: pd.Series
    draws: int
    sample: Sample
    facts: Mapping[str, Any]
    notes: Sequence[str] = ()
    inference: FormInference | None = None
    no_inference: str = _NO_INFERENCE
    call: Call = field(default_factory=Call)
    computed: dict[Any, Any] = field(default_factory=dict)
    over_rows: pd.DataFrame | None = None
    # A model's own function for its standard errors.
    later: Callable[[], Any] | None = None
    # The levels of each side in the fit, where `facts` lacks those of the decomposition.
    levels: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, table: EstimateTable, sample: Sample, facts: Mapping[str, Any], **rest: Any
    ) -> "Figures":
        frame = pd.DataFrame(table.values, table.rows, list(table.columns))
        errors = pd.Series(table.errors[:, -1], table.rows, name="mc_error")
        return cls(frame, errors, table.draws, sample, dict(facts), **rest)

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
        why = "This model gave no standard errors." if bse is None else _GIVEN
        found = cls(frame, errors, 0, sample, dict(facts), list(notes), None, why)
        if callable(bse):
            return replace(found, later=bse)
        if bse is not None:
            found.computed["bse"] = found.checked_errors(bse)
        return found

    def checked_errors(self, bse: Any) -> pd.Series:
        errors = pd.Series(bse, dtype=float, name="bse", copy=True)
        if len(unknown := errors.index.difference(self.table.index)):
            raise InputError(f"bse names {list(unknown)}, which are not rows of the table.")
        return errors

    @property
    def counts(self) -> pd.DataFrame | None:
        """Of the levels behind the figures."""
        if (own := sample_counts(self.facts)) is not None:
            return own
        return sample_counts({f"Levels of {name}": n for name, n in self.levels.items()})

    @property
    def has_given_errors(self) -> bool:
        return self.no_inference == _GIVEN

    @property
    def lacks_errors(self) -> bool:
        """Whether the estimator has none at all."""
        if self.inference is not None or self.has_given_errors or "bse" in self.computed:
            return False
        has_estimator = not {"leave_out", "shock_robust"}.isdisjoint(self.table)
        return self.no_inference == _NO_INFERENCE or not has_estimator

    def warn_of_undefined(self) -> None:
        last = self.table.iloc[:, -1]
        undefined = last.index[last.index.str.startswith("corr(") & last.isna()]
        if len(undefined) and (last[last.index.str.startswith("var(")] <= 0).any():
            warn(f"{', '.join(undefined)} is NaN, because a {last.name} variance is not positive.")

    def detached(self) -> "Figures":
        """A copy that keeps nothing of the size of the data alive."""
        light = replace(
            self, sample=SampleCounts(self.sample.nobs, self.sample.dropped), later=None
        )
        if self.inference is None:
            return light
        why = "This was not computed before the results were saved."
        return replace(light, inference=None, no_inference=why)

    def state(self) -> dict[str, Any]:
        """What a file holds."""
        state = {name: getattr(self, name) for name in _STORED}
        state |= {
            "notes": list(self.notes),
            "options": self.call.options,
            "over_rows": self.over_rows,
            "levels": dict(self.levels),
        }
        sample = {"nobs": self.sample.nobs, "dropped": self.sample.dropped}
        return state | {"defaults": self.call.defaults, "sample": sample}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Figures":
        return cls(
            sample=SampleCounts(**state["sample"]),
            over_rows=state.get("over_rows"),
            levels=state.get("levels", {}),
            call=Call(state["options"], state["defaults"]),
            **{name: state[name] for name in _STORED},
        )

    def column(self) -> tuple[dict[str, Any], dict[str, float], dict[str, Any]]:
        """The figures, their errors and their method, for a column of `summary_col`."""
        last = self.table.iloc[:, -1]
        method = {"Decomposition": last.name, "Left out": self.facts.get("Left out")}
        method |= {"Weighting": self.call.values.get("weighting", "observation")}
        method |= {"Controls": self.facts.get("Controls")}
        named = {k: v for k, v in self.call.options.items() if k not in ("leave_out", "weighting")}
        method["Other options"] = ", ".join(f"{k}={v!r}" for k, v in named.items()) or None
        method |= {"Observations decomposed": self.sample.nobs}
        return last.to_dict(), dict(self.computed.get("bse", {})), method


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
