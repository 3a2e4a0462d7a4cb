"""Take the ids of single workers and firms out of what a file is about to hold."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from netreg._errors import Doubt
from netreg.report._disclosure import MASK

# How our notes name a level: as an example, or within the name of a dummy.
_NAMES_A_LEVEL = re.compile(r"such as [\d'\"(b-]|[\w)]\[|::")


def without_examples(notes: Sequence[str]) -> list[str]:
    """The notes, less any sentence that names a level."""
    found: list[str] = []
    for note in notes:
        kept = [
            own for own in re.split(r"(?<=\.) (?=[A-Z])", note) if not _NAMES_A_LEVEL.search(own)
        ]
        if isinstance(note, Doubt):
            found.append(
                note.reworded(" ".join(kept) or "A warning that names a level is left out.")
            )
        elif kept:
            found.append(" ".join(kept))
    return found


def anonymous(state: Any, aliases: Mapping[str, str], key: Any = None) -> Any:
    """A copy with `aliases` for the coefficients that are named after ids, and no ids in notes."""
    if key in ("notes", "late doubts", "collinear") and isinstance(state, list):
        return without_examples(state)
    if aliases and key in ("formula", "Formula", "events"):
        return [] if key == "events" else MASK
    if isinstance(state, dict):
        return {aliases.get(k, k): anonymous(v, aliases, k) for k, v in state.items()}
    if isinstance(state, list | tuple):
        return type(state)(anonymous(item, aliases) for item in state)
    if aliases and isinstance(state, pd.Series | pd.DataFrame) and key != "effects":
        state = state.rename(index=aliases)
        if isinstance(state, pd.DataFrame) and "Formula" in state.index:
            state = state.astype(object)
            state.loc["Formula"] = MASK
        return state
    if isinstance(state, Doubt):
        return without_examples([state])[0]
    return aliases.get(state, state) if isinstance(state, str) else state
