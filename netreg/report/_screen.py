"""Apply a rule of disclosure to a result's tables. What is not known to be safe is masked."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import Doubt, InputError
from netreg.report._content import COEFFICIENT, ERROR, Block, Content
from netreg.report._counts import ALL_FIGURES, Backing, Counts, dropped_note
from netreg.report._disclosure import MASK, Disclosure, is_count, rounded_count, significant
from netreg.report._format import NOISE, Numbers, is_p_value, label

# The keys of whole numbers that count neither people nor firms.
_NO_SECRET = {
    *("Classes", "Types", "components", "Components", "Connected sets", "Suggested q"),
    *("Covariates partialled out", "Longest break within a move"),
}
# Facts that repeat what the user typed, in which an id may stand.
_TYPED = ("Formula", "Prior", "Other options")
# A note is free text, so the text itself is screened: for numbers, and for the ways in which we
# write a level. The year of a paper, the stars and the values of our options are not data.
_HARMLESS = re.compile(r"\(\d{4}\)|, \d{4}[),]|p < 0\.\d+|\w[=(]'\w+'")
_TELLING = re.compile(r"\d|such as|\[|::|(?<!\w)['\"]")
UNKNOWN = "counts not known"


def harmless_notes(notes: Sequence[str]) -> list[str]:
    """The notes that hold no number and no id. A doubt stays, less the sentences that do."""

    def is_harmless(text: str) -> bool:
        return not _TELLING.search(_HARMLESS.sub("", text))

    found = []
    for note in notes:
        if is_harmless(note):
            found.append(note)
        elif isinstance(note, Doubt):
            kept = filter(is_harmless, re.split(r"(?<=\.) (?=[A-Z])", note))
            lead = "A warning about these figures holds numbers or ids, and is not shown in full."
            found.append(note.reworded(" ".join([lead, *kept])))
    return found


class Screen:
    """A rule, with the counts behind one result."""

    def __init__(self, backing: Backing, rule: Disclosure) -> None:
        self.rule, self.tally = rule, backing.tally(rule.worker_id, rule.firm_id)
        self._reasons, self._aliases = pd.Series({}, dtype=object), {}
        self._public = set(_NO_SECRET)
        if self.tally is None:
            return
        table, periods = self.tally.table, self.tally.periods
        limit, has_firms = rule.dominance or np.inf, self.tally.firm is not False
        failures = {
            "too few workers": ~(table["workers"] >= rule.workers),
            "too few firms": has_firms & ~(table["firms"] >= rule.firms),
            "too few movers": table["movers"] < rule.workers,
            "one dominates": table["share"] > limit + 1e-12,
            UNKNOWN: table["share"].isna() & (limit < 1),
        }
        self._reasons = pd.Series(
            np.select(list(failures.values()), list(failures), ""), table.index
        )
        ids = table.index[table["is_id"] > 0]
        self._aliases = {name: f"Unnamed {number}" for number, name in enumerate(ids, 1)}
        self._public |= {*periods, *Counts(levels=dict.fromkeys(periods, 0)).facts()}

    def masks(self, sets: Iterable[str] = ()) -> bool:
        """Whether a figure that rests on these sets, and on the whole sample, is masked."""
        return any(self._reasons.get(name, UNKNOWN) for name in (ALL_FIGURES, *sets))

    @property
    def hides_ids(self) -> bool:
        return bool(self._aliases)

    def alias(self, key: Any) -> Any:
        """The key, unless it is the name of a single worker or firm."""
        return self._aliases.get(label(key), key)

    def text(self, text: str) -> str:
        """A title, without any such name."""
        for name, alias in self._aliases.items():
            text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", alias, text)
        return text

    def _cell(self, value: Any, keys: set[Any], is_masked: bool, hides_counts: bool) -> Any:
        if is_count(value):
            if keys & self._public:
                return value
            return MASK if hides_counts else rounded_count(int(value))
        if isinstance(value, numbers.Real | Numbers) and not isinstance(value, bool):
            return MASK if is_masked else value
        if not isinstance(value, str) or value in ("", MASK):
            return value
        if hides_counts:
            return MASK
        if re.match(r"[\[(]?-?(\d|inf)", value) or (self._aliases and keys.intersection(_TYPED)):
            return MASK if not keys & {"Outcome", "Estimator"} else value

        def counted(found: re.Match[str]) -> str:
            n: Any = int(found[2].replace(",", ""))
            n = n if found[1] in self._public else rounded_count(n)
            return f"{found[1]} ({n if isinstance(n, str) else format(n, ',')}"

        return value if keys.intersection(_TYPED) else re.sub(r"(\S+) \(([\d,]+)", counted, value)

    def masked(self, block: Block) -> Block:
        """The block with its masks, its counts rounded, and no id for a name.

        A masked figure's own counts are masked too, since they are the size of a firm or two.
        """
        frame, whole = block.frame, self.masks()

        def flags(sets: Mapping[Any, Sequence[str]]) -> np.ndarray:
            rows, columns = (
                np.array([key in sets and self.masks(sets[key]) for key in keys], bool)
                for keys in (block.keys, frame.columns)
            )
            return rows[:, None] | columns

        direct, indirect = flags(block.rests_on), flags(block.gives_back)
        cells = [
            [
                self._cell(value, {key, column}, whole or own or other, own)
                for value, column, own, other in zip(values, frame.columns, *marks)
            ]
            for key, values, *marks in zip(block.keys, frame.to_numpy(object), direct, indirect)
        ]
        frame = pd.DataFrame(cells, frame.index, frame.columns, dtype=object)
        is_absent = block.frame.isna().to_numpy() & (np.array(block.kinds) == ERROR)[:, None]
        frame = frame.mask(is_absent, np.nan)
        if self._aliases:
            level = {"level": 0} if block.is_stacked else {}
            frame = frame.rename(index=self.alias, **level).rename(columns=self.alias)
        stars = None if block.stars is None else np.where(frame == MASK, 0, block.stars)
        return replace(block, frame=frame, rests_on={}, gives_back={}, stars=stars)

    def numbers(self, block: Block) -> pd.DataFrame:
        """The figures that may leave, for a plot or a file. What is masked is NaN."""
        frame = rounded(self.masked(block), self.rule).frame
        return frame.apply(pd.to_numeric, errors="coerce").astype(float)

    def counts(self, blocks: Sequence[Block]) -> pd.DataFrame:
        """For a reviewer: the counts behind the figures of these blocks, or why they are masked."""
        used = [name for b in blocks for sets in b.rests_on.values() for name in sets]
        names = list(dict.fromkeys([ALL_FIGURES, *used]))
        known = pd.DataFrame() if self.tally is None else self.tally.table.iloc[:, :3]
        table = known.dropna(axis=1, how="all").reindex(names)
        reasons = self._reasons.reindex(names, fill_value=UNKNOWN)
        # The whole less the others would be the size of a masked group.
        is_split = any(self.masks(own) for b in blocks if b.is_facts for own in b.rests_on.values())
        hidden = (reasons != "") | ((table.index == ALL_FIGURES) & is_split)
        cells = [
            [MASK if hide else rounded_count(int(n)) if n == n else "" for n in own]
            for own, hide in zip(table.to_numpy(), hidden)
        ]
        shown = pd.DataFrame(cells, names, list(map(str.capitalize, table)), dtype=object)
        shown = shown.assign(**{"Masked because": reasons}) if reasons.any() else shown
        return shown.rename(index=self.alias)

    def legend(self) -> str:
        """The note that says what was done."""
        rule, tally = self.rule, self.tally
        text = f"Figures have at most {rule.digits} significant digits, and counts are rounded. "
        if tally is None:
            return text + (
                f"{MASK} masks every figure, because the workers and firms behind them are not "
                "known. Compute the figures again from the data."
            )
        least = [f"{rule.workers} " + (f"workers ({tally.worker!r})" if tally.worker else "rows")]
        least += [f"{rule.firms} firms ({tally.firm!r})"] if tally.firm else []
        text += f"{MASK} masks what rests on under {' or '.join(least)}, "
        if rule.dominance is not None:
            text += f"has over {rule.dominance:.0%} of its rows or weight in one of them, "
        return text + "would give back a masked figure, or has no counts."

    def content(self, content: Content, decimals: int | None = None) -> Content:
        """All of a summary, with a last block of the counts behind its figures."""
        blocks = list(map(self.masked, content.blocks))
        counts = self.counts([block for block in content.blocks if block.is_shown])
        content = replace(content, title=self.text(content.title), blocks=blocks)
        if self._aliases:
            notes = [
                Doubt(note, map(self.alias, note.rows), note.withholds)
                if isinstance(note, Doubt)
                else note
                for note in content.notes
            ]
            content = replace(content, notes=notes)
        return finished(content, self.rule, counts, [self.legend()], decimals)


def rounded(block: Block, rule: Disclosure, decimals: int | None = None) -> Block:
    """Each figure is rounded once, from its full value, to the digits that will be printed."""
    frame = block.frame
    cells = frame.to_numpy(object)
    sizes = [abs(v) for v in cells.ravel() if isinstance(v, float) and np.isfinite(v)]
    has_units = COEFFICIENT in frame or COEFFICIENT in block.kinds or block.is_facts
    noise = 0.0 if has_units else NOISE * max(sizes, default=0.0)

    def cell(value: Any, column: Any) -> Any:
        if isinstance(value, Numbers):
            return value.rounded(lambda own, places: significant(own, rule.digits, places))
        if not isinstance(value, float | np.floating):
            return value
        places = 3 if is_p_value(column) else decimals
        return 0.0 if abs(float(value)) < noise else significant(float(value), rule.digits, places)

    rows = [list(map(cell, values, frame.columns)) for values in cells]
    return replace(block, frame=pd.DataFrame(rows, frame.index, frame.columns, dtype=object))


def finished(
    content: Content,
    rule: Disclosure,
    counts: pd.DataFrame,
    legends: Sequence[str],
    decimals: int | None,
) -> Content:
    """For blocks that have been masked. The last notes are the `legends`."""
    blocks = [rounded(block, rule, decimals) for block in content.blocks]
    dropped = {why: rounded_count(n) for why, n in content.dropped.items()}
    dropped = {
        why if harmless_notes([why]) else "for a reason not shown": n for why, n in dropped.items()
    }
    return Content(
        content.title,
        [*blocks, Block(counts, "Counts behind the figures")],
        [*dropped_note(dropped), *harmless_notes(content.notes), *legends],
        content.main % len(blocks),
        quantities=content.quantities,
        rule=asdict(rule) | {"legends": len(legends)},
    )


def refuse_ids(content: Content) -> None:
    if content.names_ids:
        raise InputError(
            "This table shows single workers or firms by their ids, so no rule lets it leave."
        )


def disclosed(content: Content, rule: Disclosure, decimals: int | None = None) -> Content:
    """The content under a rule. One that has passed that rule already stays as it is."""
    if content.rule is not None:
        if any(content.rule[name] != value for name, value in asdict(rule).items()):
            raise InputError(
                "These figures were saved under another rule of disclosure, and their counts are "
                "gone. Show them with disclosure=False, or apply the new rule to the fit itself."
            )
        return content
    refuse_ids(content)
    return Screen(content.backing, rule).content(content, decimals)
