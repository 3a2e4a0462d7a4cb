"""What a file may hold under a rule of disclosure: all that its summary shows, and nothing else."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.report._columns import Profile
from netreg.report._content import Block, Content
from netreg.report._counts import Counts
from netreg.report._disclosure import MASK, Disclosure, rounded_count
from netreg.report._format import Numbers
from netreg.report._screen import Screen, disclosed, harmless_notes, rounded
from netreg.results._decomposition_tables import decomposition_content
from netreg.results._figures import Figures


def whole_count(n: float) -> float:
    """NaN if it is too small to show."""
    found = rounded_count(int(n)) if np.isfinite(n) else ""
    return np.nan if isinstance(found, str) else found


def released_sample(sample: Sample) -> SampleCounts:
    """Reasons for which few rows were dropped are left out."""
    if np.isnan(nobs := whole_count(sample.nobs)):
        raise InputError("The sample has too few rows for anything of it to be disclosed.")
    dropped = {why: whole_count(n) for why, n in sample.dropped.items() if harmless_notes([why])}
    return SampleCounts(int(nobs), {why: int(n) for why, n in dropped.items() if n == n})


def released_facts(facts: Any, screen: Screen, **sets: Any) -> dict[str, Any]:
    block = rounded(screen.masked(Block.of_facts(facts, **sets)), screen.rule)
    return block.frame["value"].to_dict()


def released_figures(figures: Figures, rule: Disclosure) -> Figures:
    """Rounded, and NaN where masked. Errors and intervals stay, and the summary shows them."""
    if figures.shown is not None:
        disclosed(figures.shown, rule)
        return figures
    errors, sets = figures.computed.get("bse"), figures.sets
    content = decomposition_content(figures, errors)
    screen = Screen(content.backing, rule)

    def released(values: Any) -> Any:
        found = screen.numbers(Block(pd.DataFrame(values), **sets))
        return found if values.ndim == 2 else found.iloc[:, 0].rename(values.name)

    bounds = {key: own for key, own in figures.computed.items() if key[0] == "conf_int"}
    intervals = {
        f"{1 - alpha:.0%} interval" + ("" if q == "auto" else f", q = {q}"): pd.Series(
            [Numbers.intervals([pair]) for pair in own.to_numpy()], own.index, object
        )
        for (_, alpha, q), own in bounds.items()
    }
    more = [Block(pd.DataFrame(intervals), **sets)] if intervals else []
    content = replace(content, blocks=[*content.blocks, *more], main=len(content.blocks) - 1)
    shown, counts = screen.content(content), figures.counts
    found = replace(
        figures,
        counts=Counts(
            levels=released_facts(counts.levels, screen),
            movers=counts.movers and rounded_count(int(counts.movers)),
        ),
        table=released(figures.table),
        mc_error=released(figures.mc_error),
        over_rows=None if figures.over_rows is None else released(figures.over_rows),
        computed={
            k: released(v)
            for k, v in (bounds | ({} if errors is None else {"bse": errors})).items()
        },
        sample=released_sample(figures.sample),
        facts=released_facts(figures.facts, screen),
        notes=harmless_notes(figures.notes_with(True)),
        backing=None,
        shown=shown,
    )
    if figures.shows_errors:
        found.show_errors()
    return found


def released_profile(profile: Profile, screen: Screen) -> Profile:
    own = {
        name: getattr(profile, name) for name in ("nobs", "rsquared", "rsquared_adj", "covariance")
    }
    own = released_facts(own | {"Formula": profile.formula}, screen)
    own |= {name: np.nan for name in ("rsquared", "rsquared_adj") if own[name] == MASK}
    return replace(
        profile,
        formula=own.pop("Formula"),
        levels=released_facts(profile.levels, screen),
        facts=released_facts(profile.facts, screen),
        dummies=[] if screen.hides_ids else profile.dummies,
        **own,
    )


def released_coefficients(content: Content, table: pd.DataFrame, screen: Screen) -> pd.DataFrame:
    """A frame by coefficient, under the masks of the summary's table of them."""
    block = content.blocks[content.main]
    return screen.numbers(Block(table, rests_on=block.rests_on, gives_back=block.gives_back))
