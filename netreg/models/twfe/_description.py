"""What the summary of a decomposition says about how it was made."""

from collections.abc import Mapping, Sequence

from netreg._errors import Doubt, count, warn
from netreg._quantities import CONTROLS, Quantity
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.regression._linear_fit import collinear_names, collinear_note


def method_notes(design: LeaveOutDesign, of_workers: str) -> list[str]:
    """On what cannot be left out. `of_workers` is the row of the workers' effects."""
    worker = design.data.sides[0].group
    if design.level == "match" and design.n_movers != design.levels[worker]:
        return [
            f"A stayer's match cannot be left out, so its rows are left out one by one. If errors "
            f"are serially correlated, {of_workers} is biased, and usually too large."
        ]
    if design.level == "worker":
        return [
            f"A {worker}'s effect leaves with it, so the rows that rest on it or on the controls "
            "have no leave-out estimate, and are NaN."
        ]
    return []


def unidentified_note(split: Mapping[str, Sequence[str]], quantities: Sequence[Quantity]) -> Doubt:
    terms = {term for own in split.values() for term in own} | {CONTROLS}
    rows = [row.label for row in quantities if terms & row.terms]
    text = (
        f"These rows are not identified: {', '.join(rows)}. The dropped "
        f"{', '.join(split)} is a sum of effects and of other controls, as age is of "
        "the cohort and the year, so the order of the terms decides how they share that variance. "
        "Impose a restriction instead: for age, leave out the linear term and centre the rest "
        "where the profile is flat, as in "
        "I((age - 40)**2) + I((age - 40)**3) (Kline, Saggio and Sølvsten, 2020, footnote 15)."
    )
    return Doubt(text, rows, withholds=True)


def describe(
    design: LeaveOutDesign,
    rows: Sequence[Quantity],
    by_level: bool,
    data: CodedRows,
    nobs: int,
    collinear: list[str],
    larger_samples: Sequence[str],
) -> list[str]:
    """The notes of a decomposition, with a warning for any that is grave.

    `data`, `nobs` and `collinear` are those of the fit. `larger_samples` are notes on other choices
    that would keep many more rows.
    """
    first, focal = data.sides[0], data.focal
    notes: list[str] = []
    if pruned := nobs - design.sample.nobs:
        notes.append(
            f"The fitted sample was pruned by {count(pruned, 'row')} and refitted. "
            "Every column uses the pruned sample."
        )
    notes += larger_samples
    if more := [n for n in collinear_names(data.exog_names, design.kept) if n not in collinear]:
        notes.append(collinear_note(more))
    if design.unidentified:
        notes.append(unidentified_note(design.unidentified, rows))
        warn(notes[-1])
    if design.jobs is not None and design.jobs.employer != focal.group:
        notes.append(
            f"A match is one {first.group} at one {design.jobs.employer}, and movers have several."
        )
    notes += method_notes(design, Quantity.var(first.name).label)
    if by_level:
        notes.append(
            "The variance of each set of effects counts each level once. Other rows count "
            "observations, and the remainder is the difference that this makes."
        )
    if not all(term.is_intercept for term in data.main_terms):
        notes.append(
            "Variances are those of the slopes or node effects themselves. The remainder is "
            "the difference between these and their contribution to the outcome."
        )
    return notes
