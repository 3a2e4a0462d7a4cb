"""What the file of a fit holds: all of it, all but some ids, or what a rule of disclosure shows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import warn
from netreg.design.rows._sample import Sample
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.report._columns import Profile
from netreg.report._content import Content
from netreg.report._disclosure import Disclosure
from netreg.report._screen import Screen, disclosed
from netreg.results import _released
from netreg.results._analysis import Analysis, names_ids, single_groups, state_of
from netreg.results._anonymous import anonymous
from netreg.results._figures import Figures
from netreg.results._kept import Kept
from netreg.results._variance_components import VarianceComponents, components_state, figures_of


@dataclass(frozen=True)
class FitParts:
    """`plain` has all that needs no more than writing, and `terms` are all those with effects."""

    plain: dict[str, Any]
    sample: Sample
    profile: Profile
    summary: Content
    network: Content | None
    decompositions: Sequence[Figures]
    analyses: Mapping[str, Kept]
    terms: Collection[str]


def _kept_state(kept: Kept, rule: Disclosure | None = None) -> dict[str, Any]:
    call = {
        "method": kept.method,
        "arguments": dict(kept.arguments),
        "defaults": dict(kept.defaults),
    }
    call["ids"] = sorted(kept.ids)
    if isinstance(kept.result, Analysis):
        return state_of(kept.result, rule) | {"call": call}
    if isinstance(kept.result, VarianceComponents):
        return components_state(figures_of(kept.result), rule) | {"call": call}
    if isinstance(kept.result, HypothesisTest):
        return {"kind": "HypothesisTest", "arguments": asdict(kept.result), "call": call}
    return {"kind": "value", "arguments": kept.result, "call": call}


def _may_be_saved(call: str, kept: Kept, unsaved: Collection[str]) -> bool:
    """Whether it shows no id of these terms."""
    if kept.ids & set(unsaved):
        return False
    singles = single_groups(kept.result, unsaved) if isinstance(kept.result, Analysis) else {}
    if singles and not all(singles.values()):
        warn(
            f"{call} is left out of the file, because some of its groups are single levels of a "
            "term whose effects are not saved. Its own save() writes it."
        )
    return not singles


def whole_state(
    parts: FitParts, members: Mapping[str, Kept], calls: Sequence[Kept]
) -> dict[str, Any]:
    unsaved = {*parts.terms, *parts.profile.levels} - set(parts.plain["effects"])
    unsaved = unsaved if set(parts.terms) - set(parts.plain["effects"]) else set()
    state = parts.plain | {
        "sample": {"nobs": parts.sample.nobs, "dropped": parts.sample.dropped},
        "profile": asdict(parts.profile),
        "summary": parts.summary.state(),
        "backing": parts.summary.backing.without_coefficients().recorded(),
        "network": parts.network and parts.network.state(),
        "network_backing": parts.network and parts.network.backing.recorded(),
        "decompositions": [figures.state() for figures in parts.decompositions],
        "analyses": {
            call: _kept_state(kept)
            for call, kept in parts.analyses.items()
            if _may_be_saved(call, kept, unsaved)
        },
        "members": {name: own.result for name, own in members.items() if not own.ids & unsaved},
        "member_ids": {name: sorted(own.ids) for name, own in members.items()},
        "calls": [_kept_state(kept) for kept in calls if not kept.ids & unsaved],
    }
    if not unsaved:
        return state
    named = [name for name, is_id in parts.summary.backing.singles(unsaved).items() if is_id]
    effects = {name: state.pop(name) for name in ("effects", "effects_at_mean")}
    return anonymous(state, {name: f"Unnamed {n}" for n, name in enumerate(named, 1)}) | effects


def released_state(parts: FitParts, rule: Disclosure) -> dict[str, Any]:
    """A summary shows the errors of the coefficients, and so the file has no covariances."""
    plain, summary = parts.plain, disclosed(parts.summary, rule)
    if parts.summary.rule is not None:  # It has been saved under this rule before.
        return whole_state(parts, {}, ())
    screen, sample = Screen(parts.summary.backing, rule), _released.released_sample(parts.sample)
    covariance = plain["covariance"]
    table = pd.DataFrame({"coef": plain["params"], "pvalue": plain["pvalues"], "std err": np.nan})
    if covariance is not None:
        table["std err"] = np.sqrt(
            np.where(covariance.diagonal() >= 0, covariance.diagonal(), np.nan)
        )
    table = _released.released_coefficients(parts.summary, table, screen)
    counts = {
        name: _released.whole_count(plain[name]) for name in ("df_inference", "df_resid", "nobs")
    }
    return (
        plain
        | counts
        | {
            "params": table["coef"].rename(None),
            "covariance": None,
            "errors": None if covariance is None else table["std err"].to_numpy(),
            "pvalues": table["pvalue"].rename(None),
            "events": [] if screen.hides_ids else plain["events"],
            "sample": {"nobs": sample.nobs, "dropped": sample.dropped},
            "profile": asdict(_released.released_profile(parts.profile, screen)),
            "summary": summary.state(),
            "network": parts.network and disclosed(parts.network, rule).state(),
            "decompositions": [
                _released.released_figures(own, rule).state() for own in parts.decompositions
            ],
            "analyses": {
                call: _kept_state(kept, rule)
                for call, kept in parts.analyses.items()
                if not (isinstance(kept.result, Analysis) and names_ids(kept.result))
            },
        }
    )
