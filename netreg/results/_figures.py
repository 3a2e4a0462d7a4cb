"""What a decomposition holds, and the list of those that a fit has computed."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import pandas as pd

from netreg._errors import Doubt, InputError, warn, with_doubts
from netreg._quantities import (
    ALL_CONTROLS,
    CONTROLS,
    OUTCOME,
    RESIDUAL,
    Kind,
    Quantity,
    by_label,
    read_labels,
)
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.inference.leave_out._table import EstimateTable
from netreg.inference.leave_out_se._inference import FormInference
from netreg.report._content import Content
from netreg.report._counts import Backing, Counts
from netreg.results._migration import split_counts, upgraded_figures

_STORED = ("table", "mc_error", "draws", "facts", "counts", "left_out", "joint", "over_rows")
# The key in `Figures.computed` that records that the user has read `bse`.
_BSE_WAS_READ = "bse was read"
# The key there of the warnings that each later computation gave.
DOUBTS = "doubts"


class NoInference(Enum):
    """Why a decomposition has no object for inference. Files hold the name of the member."""

    NOT_OFFERED = "Standard errors and intervals exist for TWFE and NetworkRobust only."
    NONE_GIVEN = "This model gave no standard errors."
    ONLY_ERRORS_GIVEN = "This model gave standard errors, and nothing else for inference."
    NOT_SAVED = "This was not computed before the results were saved."


def controls_fact(joint: bool) -> str:
    return "joint" if joint else "partialled out"


def sets_behind(
    quantities: Iterable[Quantity], levels: Mapping[str, Any], further: Iterable[str] = ()
) -> dict[str, Any]:
    """A row of the controls, or of a term with few levels, may rest on far fewer than the sample
    has. The rows that close the sum would give it back."""
    narrow = {
        name: Quantity.effects(name).label
        for name in (*further, *(k for k, n in levels.items() if n == 2))
    }
    narrow[CONTROLS] = ALL_CONTROLS
    rests_on: dict[str, list[str]] = {}
    closing: list[str] = []
    for quantity in quantities:
        keys = {own.label for own in (quantity, quantity.in_sum, quantity.share)}
        if sets := [narrow[term] for term in sorted(quantity.terms) if term in narrow]:
            rests_on |= dict.fromkeys(keys, sets)
        elif RESIDUAL in quantity.terms or not quantity.terms:
            closing += keys
    every = list(dict.fromkeys(name for sets in rests_on.values() for name in sets))
    return {"rests_on": rests_on, "gives_back": dict.fromkeys(closing, every)}


@dataclass(frozen=True)
class Call:
    """The `options` of a decomposition that differ from their `defaults`."""

    options: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, method: Callable[..., Any], **given: Any) -> "Call":
        defaults = {name: inspect.signature(method).parameters[name].default for name in given}
        defaults = {k: str(v) if isinstance(v, str) else v for k, v in defaults.items()}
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
    backing
        What the figures rest on, for a rule of disclosure.
    shown
        For figures that were saved under such a rule, their summary.
    outcomes
        For figures in two outcomes, their names.
    apart
        None, unless the table is shown beside one with other outcomes or target weights. It is then
        the words that its rows get, such as ``"weighted by fte"``, or empty if it has no weights.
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
    backing: Backing | None = None
    shown: Content | None = None
    outcomes: Sequence[str] = ()
    apart: str | None = None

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
        found = cls(frame, by_label(table.rows), errors, table.draws, sample, dict(facts), **rest)
        found._warn_of_undefined()
        return replace(found, notes=with_doubts(found.notes))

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
    def sets(self) -> dict[str, Any]:
        """What each row rests on besides the sample, as the fields of a `Block`."""
        further = self.call.values.get("terms", ())
        return sets_behind(self.all_quantities, self.counts.levels, further)

    @property
    def target(self) -> str | None:
        """Any target weights: a column's name, or the name and the checksum of values by row."""
        return self.call.values.get("target_weights")

    @property
    def target_name(self) -> str | None:
        return "given by row" if "<values" in (self.target or "") else self.target

    def _renamed(self) -> dict[str, Quantity]:
        """What a reader is shown for each row of `table` that is not the usual quantity."""
        if self.apart or (self.apart is not None and self.outcomes):
            own = {
                row: replace(self.quantities[row], weighting=self.apart) for row in self.table.index
            }
            if self.outcomes:
                for row, quantity in own.items():
                    names = tuple(map(" on ".join, zip(quantity.names, self.outcomes)))
                    own[row] = replace(quantity, names=names)
            return own
        if self.call.values.get("weighting") == "level" and not self.target:
            how = "each level once"
        elif self.over_rows is not None:
            how = "levels by degree"
        else:
            return {}
        variances = (self.quantities[row] for row in self.rows_of(Kind.VARIANCE))
        return {q.label: replace(q, weighting=how) for q in variances if q.is_of_effects}

    @property
    def is_by_row(self) -> bool:
        return not self._renamed()

    @property
    def all_quantities(self) -> list[Quantity]:
        """Those of `table` and of `printed`."""
        own = list(self._renamed().values())
        return own if own and self.outcomes else [*self.quantities.values(), *own]

    def printed(self) -> tuple[pd.DataFrame, dict[str, str]]:
        """The table for a reader, in which a row that counts levels says so, and stands beside the
        one that counts rows, from which the correlation is made.

        Also returns, for each row that is one of `table`, its label there.
        """
        own = {quantity.label: row for row, quantity in self._renamed().items()}
        rest = self.table.drop(list(own.values())) if self.over_rows is None else self.over_rows
        same = {
            row: row for row in rest.index if row in self.table.index and row not in own.values()
        }
        return pd.concat([self.table.loc[list(own.values())].set_axis(list(own)), rest]), own | same

    def notes_with(self, errors: bool) -> list[str]:
        """With the doubts that came later: those of intervals, and those of any `errors`."""
        late = self.computed.get(DOUBTS, {})
        doubts = [own for key, some in late.items() if errors or key != "bse" for own in some]
        printed = self.printed()[1]

        def spread(note: str) -> str:
            if not isinstance(note, Doubt) or not (note.rows or note.withholds):
                return note
            rows = note.rows or [
                row for row in self.quantities if row != Quantity.var(OUTCOME).label
            ]
            more = [key for key, row in printed.items() if row in rows]
            more += [self.quantities[r].in_sum.label for r in rows if r in self.quantities]
            return Doubt(note, dict.fromkeys([*rows, *more]), note.withholds)

        return list(map(spread, with_doubts(self.notes, doubts)))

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

    def _warn_of_undefined(self) -> None:
        last = self.table.iloc[:, -1]
        undefined = [row for row in self.rows_of(Kind.CORRELATION) if pd.isna(last[row])]
        variances = last[self.rows_of(Kind.VARIANCE)]
        # A variance that is zero may be positive by rounding. It is the cause if none is missing.
        if undefined and ((variances <= 0).any() or 0 < variances.count() == len(variances)):
            text = f"{', '.join(undefined)} is NaN, because a {last.name} variance is not positive."
            warn(Doubt(text, undefined))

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
            "outcomes": list(self.outcomes),
            "backing": self.backing and self.backing.recorded(),
            "shown": self.shown and self.shown.state(),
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
            outcomes=state.get("outcomes", ()),
            shown=state["shown"] and Content.restored(state["shown"]),
            **{name: state[name] for name in (*_STORED, "notes", "computed", "backing")},
        )
        if state["shows_errors"]:
            figures.show_errors()
        return figures

    def method(self) -> dict[str, Any]:
        """How the figures were made, for a column of `summary_col`."""
        facts = self.printed_facts()
        method = {"Decomposition": self.table.columns[-1], "Left out": facts.get("Left out")}
        method |= {
            "Weighting": self.target_name or self.call.values.get("weighting", "observation")
        }
        method |= {"Controls": facts.get("Controls")}
        said = ("leave_out", "weighting", "target_weights")
        named = {k: v for k, v in self.call.options.items() if k not in said}
        method["Other options"] = ", ".join(f"{k}={v!r}" for k, v in named.items()) or None
        return method | {"Observations decomposed": self.sample.nobs}


class DecompositionLog:
    """The decompositions of one fit, the latest last, for tables and for saving."""

    def __init__(self, entries: Sequence[Figures] = ()) -> None:
        self.entries = list(entries)

    def add(self, figures: Figures, call: Call) -> Figures:
        """It replaces any from the same call, and takes over what was computed for that one."""
        computed = figures.computed
        for old in [old for old in self.entries if old.call.options == call.options]:
            if figures.inference is not None or figures.later is not None:
                computed = old.computed | computed
            self.entries.remove(old)
        figures = replace(figures, call=call, computed=computed)
        self.entries.append(figures.detached())
        return figures
