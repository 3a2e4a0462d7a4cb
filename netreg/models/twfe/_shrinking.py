"""Find the prior and the posterior of one side's effects, and label them."""

import numbers
from dataclasses import replace

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_fraction, unsupported, warn
from netreg._options import EvalEnv
from netreg.design.formula._formula import names_in
from netreg.inference.effects._shrinkage import level_observables, posterior, prior_variance
from netreg.inference.leave_out._error_model import Settled
from netreg.models.twfe._request import Request
from netreg.results._analyses import Shrinkage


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
    name, table = _checked(request, name), request.refits.data.source.table
    columns = [word for word in names_in(str(prior)) if word in table.columns]

    def of_prior(settled: Settled) -> tuple[float, Request]:
        term = settled.data.term(name)
        basis = level_observables(settled.data, term, prior, eval_env)
        errors = replace(request.errors, controls="joint" if settled.joint else "auto")
        return prior_variance(settled, term, basis, request.errors), replace(request, errors=errors)

    if is_given := variance is not None:
        if not isinstance(variance, numbers.Real) or not 0 < variance < np.inf:
            raise InputError(f"prior_variance must be a positive number; got {variance!r}.")
    else:
        variance, again = request.settle(of_prior, columns=columns)
        if not variance > 0:
            raise InputError(
                f"The prior variance is negative ({variance:.3g}): by the leave-out estimate, the "
                f"effects of {name!r} vary no more around the prior than noise would make them. "
                "There is nothing to rank. Use a shorter prior, or pass prior_variance=."
            )
        request = request if request.errors.controls == "partial" else again
    settled = replace(request, sample="connected").settle(lambda found: found, columns=columns)
    data, term = settled.data, settled.data.term(name)
    basis = level_observables(data, term, prior, eval_env)
    found = posterior(settled, term, basis, float(variance), alpha, request.errors)
    rows = term.totals(None) if settled.merged is None else settled.merged.rows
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
    facts = request.facts(settled)
    facts |= {"Prior": prior, "Prior variance": float(variance), "Prior kurtosis": found.kurtosis}
    facts["Algorithm"] = "exact" if found.is_exact else "projection"
    notes = request.notes(settled, [f"effects({name})"])
    if settled.sample.nobs < request.rows.nobs / 2:
        warn(
            f"Effects can be ranked only within a connected set, and the largest has "
            f"{settled.sample.nobs:,} of {request.rows.nobs:,} rows. Fit any other on its own."
        )
    notes.append(
        f"{1 - alpha:.0%} intervals hold on average over the levels, for any prior with that "
        "variance and kurtosis. The variance is "
        f"{'given' if is_given else 'a leave-out estimate'}, and is taken as known. Rank 1 is the "
        "largest effect."
    )
    frames = {"table": pd.DataFrame(figures, term.levels)}
    names = {"term": name, "alpha": alpha, "ids": True, "cite": ["kline2020", "armstrong2022"]}
    return Shrinkage(
        f"Shrunken effects of {name}", frames, facts, notes, names, counts=request.counts(settled)
    )
