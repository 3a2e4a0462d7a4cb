"""Typed data for files of format version 1, which netreg 0.1.0 and 0.2.0 wrote.

Those files hold counts, kinds of row and the cause of missing standard errors as printed text only.
The functions here read that text, and return what a file of the current version would hold. The
wording that they match is fixed by those releases, and must not follow later changes of ours.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from netreg._quantities import Quantity, read_labels
from netreg.report._content import each_its_own
from netreg.report._counts import ALL_FIGURES, Counts, Recorded

State = dict[str, Any]

_LEVELS, _DROPPED = "Levels of ", "Rows dropped: "
_CAUSES = {
    "Standard errors and intervals exist for TWFE and NetworkRobust only.": "NOT_OFFERED",
    "Standard errors and intervals exist for the leave-out column of TWFE only.": "NOT_OFFERED",
    "This model gave no standard errors.": "NONE_GIVEN",
    "This model gave standard errors, and nothing else for inference.": "ONLY_ERRORS_GIVEN",
}


def split_counts(facts: Mapping[str, Any]) -> tuple[Counts, dict[str, Any]]:
    """The levels and movers among printed facts, and the other facts."""
    own = [key for key in facts if isinstance(key, str) and key.startswith(_LEVELS)]
    if not own:
        return Counts(), dict(facts)
    counts = Counts(
        levels={key.removeprefix(_LEVELS): facts[key] for key in own}, movers=facts.get("Movers")
    )
    return counts, {key: value for key, value in facts.items() if key not in (*own, "Movers")}


def _split_dropped(notes: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """The rows dropped for each reason, and the other notes. A note with masked counts stays."""
    for note in notes:
        if note.startswith(_DROPPED) and not re.search(r"[:;] <\d", note):
            reasons = re.findall(r"[:;] ([\d,]+) (.+?)(?=; [\d,]+ |\.$)", note)
            dropped = {why: int(n.replace(",", "")) for n, why in reasons}
            return dropped, [other for other in notes if other != note]
    return {}, list(notes)


def _quantities(frames: Iterable[pd.DataFrame | None], by_column: bool = False) -> list[Quantity]:
    axes = [axis for frame in frames if frame is not None for axis in frame.axes[: 1 + by_column]]
    labels = [label for axis in axes for label in axis.get_level_values(-1).unique()]
    return read_labels(dict.fromkeys(label for label in labels if isinstance(label, str)))


def upgraded_figures(state: State) -> State:
    """The state of a decomposition."""
    if "quantities" in state:
        return state
    counts, facts = split_counts(state["facts"])
    left_out, controls = facts.pop("Left out", None), facts.get("Controls")
    joint = (
        {"joint": True, "partialled out": False}.get(controls) if type(controls) is str else None
    )
    if joint is not None:
        del facts["Controls"]
    return state | {
        "quantities": _quantities([state["table"], state.get("over_rows")]),
        "counts": counts,
        "facts": facts,
        "left_out": left_out,
        "joint": joint,
        "no_inference": _CAUSES.get(state["no_inference"], "NOT_SAVED"),
        "shows_errors": "bse" in state["computed"],
        "over_rows": state.get("over_rows"),
        "backing": Recorded.of_levels(
            (counts if counts.levels else Counts(levels=state.get("levels", {}))).as_sets()
        ),
        "shown": None,
    }


def upgraded_analysis(arguments: State) -> State:
    """The arguments of an `Analysis`."""
    if "shown" in arguments:
        return arguments
    counts, facts = split_counts(arguments["facts"])
    dropped, notes = _split_dropped(arguments["notes"])
    names, frames = dict(arguments.get("names", {})), arguments["frames"]
    fewest = names.pop("levels", None)
    sets = (counts if fewest is None else split_counts(fewest)[0]).as_sets()
    if "counts" in frames:
        own = frames["counts"].drop(columns=["rows", "weight"], errors="ignore")
        if isinstance(own.index, pd.MultiIndex):
            own = own.set_axis([f"Quartile {a} to {b}" for a, b in own.index])
        names["rests_on"] = each_its_own(own.index)
        sets = pd.concat([own.max().to_frame(ALL_FIGURES).T, own])
    return arguments | {
        "facts": facts,
        "notes": notes,
        "names": names,
        "counts": replace(counts, rows=facts.pop("Observations", None), dropped=dropped),
        "backing": Recorded.of_levels(sets),
        "shown": None,
        # The rows of a league table are the user's ids, whatever they look like.
        "quantities": []
        if "term" in names
        else _quantities(map(frames.get, ("table", "between")), "counts" not in frames),
    }


def old_call(arguments: State) -> State:
    """The fields of a `Kept`. Only a league table says whose ids it shows."""
    return {"ids": [name] if (name := arguments.get("names", {}).get("term")) else []}


def _upgraded_block(block: State) -> State:
    frame = block["frame"]
    found = {"frame": frame, "title": block["title"], "digits": block.get("digits")}
    found |= {"is_facts": not block["header"], "is_stacked": block["centred"]}
    return found | {"rests_on": each_its_own(frame.index) if "coef" in frame else {}}


def upgraded_content(state: State) -> State:
    """The fields of a summary."""
    if "rule" in state:
        return state
    dropped, notes = _split_dropped(state["notes"])
    blocks = list(map(_upgraded_block, state["blocks"]))
    return {
        "title": state["title"],
        "blocks": blocks,
        "main": state["main"],
        "dropped": dropped,
        "notes": notes,
    }


def events_named(names: Iterable[Any]) -> list[State]:
    """The series of ``i()``, from the names of the coefficients, which do not give the
    references."""
    series: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        if found := re.fullmatch(r"(.+?)::(.+?(?: \d\d:\d\d:\d\d)?)(?::(.*))?", str(name)):
            series.setdefault((found[1], found[3] or ""), {})[found[2]] = name
    events = []
    for (factor, rest), columns in series.items():
        numbers = pd.to_numeric(pd.Series(list(columns)), errors="coerce")
        own = {"levels": list(columns), "columns": list(columns.values())}
        places = None if numbers.hasnans else numbers.tolist()
        events.append({"factor": factor, "rest": rest, "places": places, **own})
    return events
