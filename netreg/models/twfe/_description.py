"""What the summary of a decomposition says about how it was made."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from netreg._errors import count, warn
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._decomposition import Decomposition, DecompositionOptions
from netreg.inference.regression._linear_fit import collinear_names, collinear_note


def _method_notes(
    level: str, by_level: bool, worker: str, firm: str, has_stayers: bool
) -> list[str]:
    notes = []
    if level == "match" and has_stayers:
        notes.append(
            f"A stayer's match cannot be left out, so its rows are left out one by one. If errors "
            f"are serially correlated, var({worker}) is an upper bound."
        )
    if level == "worker":
        notes.append(
            f"A {worker}'s effect leaves with it, so only var({firm}) has a leave-out estimate, "
            "and the other rows are NaN."
        )
    if by_level:
        notes.append(
            "The variance of each set of effects counts each level once. Other rows count "
            "observations, and the remainder is the difference that this makes."
        )
    return notes


def unidentified_note(split: Mapping[str, Sequence[str]], labels: Sequence[str]) -> str:
    terms = {term for own in split.values() for term in own} | {"xb"}
    rows = [
        row
        for row in labels
        if terms & set(re.split(r", | within |^mean ", row.partition("(")[2][:-1]))
    ]
    return (
        f"These rows are not identified: {', '.join(rows)}. The dropped "
        f"{', '.join(split)} is a sum of effects and of other controls, as age is of "
        "the cohort and the year, so the order of the terms decides how they share that variance. "
        "Impose a restriction instead: for age, leave out the linear term and centre the rest "
        "where the profile is flat, as in "
        "I((age - 40)**2) + I((age - 40)**3) (Kline, Saggio and Sølvsten, 2020, footnote 15)."
    )


def describe(
    found: Decomposition,
    options: DecompositionOptions,
    data: CodedRows,
    nobs: int,
    collinear: list[str],
) -> tuple[dict[str, Any], list[str]]:
    """The facts and the notes, with a warning for any that is grave. `nobs` and `collinear` are
    those of the fit."""
    first, focal = data.sides[0], data.focal
    facts = {"Largest leverage": found.max_leverage}
    notes = []
    if pruned := nobs - found.sample.nobs:
        notes.append(
            f"The fitted sample was pruned by {count(pruned, 'row')} and refitted. "
            "Every column uses the pruned sample."
        )
    notes += found.larger_samples
    if more := [
        name for name in collinear_names(data.exog_names, found.kept) if name not in collinear
    ]:
        notes.append(collinear_note(more))
    if found.unidentified:
        notes.append(unidentified_note(found.unidentified, found.table.rows))
        warn(notes[-1])
    if found.employer not in ("", focal.group):
        notes.append(
            f"A match is one {first.group} at one {found.employer}, and movers have several."
        )
    has_stayers = found.movers != found.levels[first.group]
    notes += _method_notes(
        options.errors.level, options.by_level, first.name, focal.name, has_stayers
    )
    if not all(term.is_intercept for term in data.main_terms):
        notes.append(
            "Variances are those of the slopes or node effects themselves. The remainder is "
            "the difference between these and their contribution to the outcome."
        )
    return facts, notes
