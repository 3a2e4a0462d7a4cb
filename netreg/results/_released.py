"""What a file may hold under a rule of disclosure."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.report._columns import Profile
from netreg.report._content import Content
from netreg.report._counts import Counts
from netreg.report._disclosure import (
    Disclosure,
    released,
    released_notes,
    rounded_count,
    significant,
    too_few,
)
from netreg.results._figures import Figures


def rounded(values: Any, rule: Disclosure) -> Any:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.map(lambda value: significant(value, rule.digits))
    return np.vectorize(significant, otypes=[float])(values, rule.digits)


def whole_count(n: float) -> float:
    """NaN if it is too small to show."""
    found = rounded_count(int(n)) if np.isfinite(n) else ""
    return np.nan if isinstance(found, str) else found


def released_sample(sample: Sample) -> SampleCounts:
    """Reasons for which few rows were dropped are left out."""
    if np.isnan(nobs := whole_count(sample.nobs)):
        raise InputError("The sample has too few rows for anything of it to be disclosed.")
    dropped = {why: whole_count(n) for why, n in sample.dropped.items()}
    return SampleCounts(int(nobs), {why: int(n) for why, n in dropped.items() if n == n})


def is_withheld(counts: pd.DataFrame | None, rule: Disclosure) -> bool:
    if counts is None:
        raise InputError("The counts behind these figures are not known. Compute them again.")
    return bool(too_few(counts, rule).any())


def released_figures(figures: Figures, rule: Disclosure) -> Figures:
    """Rounded, and NaN if they rest on too few. Of all that was computed, errors and intervals
    stay."""
    keep = np.nan if is_withheld(figures.counts_table, rule) else 1.0
    computed = {k: v for k, v in figures.computed.items() if k == "bse" or k[0] == "conf_int"}
    levels = {name: released(n, rule) for name, n in figures.counts.levels.items()}
    shown = replace(
        figures,
        counts=Counts(levels=levels, movers=released(figures.counts.movers, rule)),
        table=rounded(figures.table * keep, rule),
        mc_error=rounded(figures.mc_error * keep, rule),
        over_rows=None if figures.over_rows is None else rounded(figures.over_rows * keep, rule),
        computed={key: rounded(value * keep, rule) for key, value in computed.items()},
        sample=released_sample(figures.sample),
        facts={key: released(value, rule, keep != 1) for key, value in figures.facts.items()},
        notes=released_notes(figures.notes),
        levels={},
    )
    if figures.shows_errors:
        shown.show_errors()
    return shown


def released_profile(profile: Profile, rule: Disclosure, is_masked: bool) -> Profile:
    fits = rounded(np.array([profile.rsquared, profile.rsquared_adj]), rule)
    return replace(
        profile,
        nobs=released(profile.nobs, rule),
        levels={name: released(n, rule) for name, n in profile.levels.items()},
        rsquared=np.nan if is_masked else float(fits[0]),
        rsquared_adj=np.nan if is_masked else float(fits[1]),
        covariance=released(profile.covariance, rule),
        facts={key: released(value, rule, is_masked) for key, value in profile.facts.items()},
    )


def masked_coefficients(content: Content, names: pd.Index, rule: Disclosure) -> pd.Series:
    """By name, from a fit's summary with its counts."""
    masked = pd.Series(is_withheld(content.counts, rule), names)
    for block in (block for block in content.blocks if block.counts is not None):
        masked |= too_few(block.counts, rule).reindex(names, fill_value=False)
    return masked
