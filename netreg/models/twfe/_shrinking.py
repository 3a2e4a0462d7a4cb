"""Find the prior and the posterior of one side's effects, and label them."""

import numbers
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_fraction, unsupported, warn
from netreg._options import EvalEnv
from netreg._quantities import Quantity
from netreg._types import Floats
from netreg.design.arguments._observables import column_by_level
from netreg.design.formula._formula import names_in
from netreg.inference.effects._shrinkage import level_observables, posterior, prior_variance
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.models.twfe import _cautions
from netreg.models.twfe._request import Request
from netreg.results._league import Shrinkage

# Shrinking is said to do harm beyond this ratio of squared errors, which is itself an estimate.
_WORSE = 1.05


def _checked(request: Request, name: str | None) -> str:
    data = request.refits.data
    term = data.term(name)
    if term not in data.main_terms or any(t.slope is not None for t in data.main_terms):
        raise InputError(
            f"shrink is for the first two fe() terms, or an edge(), with no slopes; {term.name!r} "
            "is not such a term here."
        )
    if not request.rows.lists(term):
        raise unsupported(f"shrink({term.name!r})")
    request.errors.check_term(data, term.name)
    return term.name


def shrink(
    request: Request,
    name: str | None,
    prior: str,
    variance: float | None,
    alpha: float,
    eval_env: EvalEnv,
) -> Shrinkage:
    check_fraction("alpha", alpha)
    request = request.without_target("shrink")
    name, table = _checked(request, name), request.refits.data.source.table
    columns = [word for word in names_in(str(prior)) if word in table.columns]

    merged = name == request.refits.data.focal.name

    def basis_of(own: Request, design: LeaveOutDesign) -> Floats:
        rows = partial(own.observed, design, columns)
        return level_observables(rows, design.data.term(name), prior, eval_env)

    errors = request.errors
    if is_given := variance is not None:
        if not isinstance(variance, numbers.Real) or not 0 < variance < np.inf:
            raise InputError(f"prior_variance must be a positive number; got {variance!r}.")
    else:
        design = request.design(merged=merged)
        basis = basis_of(request, design)
        variance = prior_variance(design, design.data.term(name), basis, errors.algorithm)
        if not variance > 0:
            raise InputError(
                f"The prior variance is negative ({variance:.3g}): by the leave-out estimate, the "
                f"effects of {name!r} vary no more around the prior than noise would make them. "
                "There is nothing to rank. Use a shorter prior, or pass prior_variance=."
            )
        if errors.controls != "partial":
            errors = replace(errors, controls="joint" if design.is_joint else "auto")
    # The posterior weights each match by its modelled variance, whatever the prior left out.
    if errors.leaves_workers(request.refits.data):
        errors = replace(errors, level="match")
    connected = replace(request, errors=errors, sample="connected")
    design = connected.design(merged=merged)
    if design.fits_exactly:
        raise InputError("The model fits exactly, so the effects have no noise to shrink away.")
    term, basis = design.data.term(name), basis_of(connected, design)
    found = posterior(design, term, basis, float(variance), alpha, errors.algorithm)
    _cautions.warn_of_made_prior(design, term, basis, found.raw)
    if found.risk.ratio > _WORSE:
        warn(
            f"The shrunken effects of {name} have about {found.risk.ratio:.1f} times the squared "
            "error of the raw ones, because they do not scatter independently around the prior. "
            "Levels that are linked may be alike. Add what they share to the prior, as in "
            "prior='C(region)', or use the raw effects."
        )
    rows = design.firm_rows if merged else np.bincount(design.observations.of_units(term.codes))
    figures = {
        "effect": found.effect,
        "lower": found.effect - found.half_width,
        "upper": found.effect + found.half_width,
        "rank": found.rank,
        "rank_lower": found.rank_bounds[0],
        "rank_upper": found.rank_bounds[1],
        "std err": found.error,
        "raw": found.raw,
        "prior_mean": found.prior_mean,
        "nobs": rows.astype(np.int64),
    }
    facts = request.facts(design) | {"Left out": request.errors.level}
    facts |= {"Prior": prior, "Prior variance": float(variance), "Prior kurtosis": found.kurtosis}
    facts["Squared error against raw"] = found.risk.ratio
    facts["Algorithm"] = "exact" if found.is_exact else "projection"
    notes = request.notes(design, [Quantity.other(f"effects({name})", name)])
    if design.sample.nobs < request.rows.nobs / 2:
        warn(
            f"Effects can be ranked only within a connected set, and the largest has "
            f"{design.sample.nobs:,} of {request.rows.nobs:,} rows. Fit any other on its own."
        )
    notes.append(
        f"{1 - alpha:.0%} intervals hold on average over the levels, for any prior with that "
        "variance and kurtosis, and are widened if linked levels are alike. The variance is "
        f"{'given' if is_given else 'a leave-out estimate'}, and is taken as known. Rank 1 is the "
        "largest effect."
    )
    notes.append(
        "The squared error against the raw effects is an estimate. Under one, shrinking helps."
    )
    frames = {"table": pd.DataFrame(figures, term.levels)}
    names = {"term": name, "alpha": alpha, "ids": True, "cite": ["kline2020", "armstrong2022"]}
    return Shrinkage(
        f"Shrunken effects of {name}",
        frames,
        facts,
        notes,
        names,
        counts=request.counts(design),
        lookup=partial(column_by_level, request.refits.data, name)
        if request.rows.is_held
        else None,
    )
