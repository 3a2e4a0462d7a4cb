"""The variances of stayers who were merged by firm, from the sums that were kept of them."""

from dataclasses import replace

import numpy as np

from netreg._types import Floats
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.leave_out_se._variance_model import LIKELY, SURE, Variances


def _by_row(merged: MergedStayers) -> Floats:
    """Each firm's noise among its stayers."""
    pooled = merged.rss.sum() / max(merged.df.sum(), 1)
    return (merged.rss + pooled) / (merged.df + 1)


def with_merged_stayers(found: Variances, merged: MergedStayers) -> Variances:
    """Stayers get match effects if movers' jobs vary by more than stayers' rows can explain."""
    facts = found.facts
    moving, staying = facts.linked, ~facts.linked
    if not staying.any():
        return found
    noise = facts.levels @ _by_row(merged)
    whole = (found.sigma / facts.weight + found.tau[facts.job])[moving]
    excess = np.mean(whole - (noise / facts.weight)[moving])
    df = max(moving.sum() - found.system.hat.sum() + staying.sum(), 1)
    error = whole.mean() * np.sqrt(2 / df + 2 / max(merged.df.sum(), 1))
    stayers = facts.levels @ (merged.weight**2 / np.maximum(merged.squares, 1e-300))
    stayers = np.where(staying, stayers, 1.0)
    tau = found.tau.copy()
    tau[facts.job[staying]] = (excess > LIKELY * error) * excess / stayers[staying]
    sigma = np.where(staying, noise, found.sigma)
    surely = bool(excess > SURE * error)
    return replace(found, sigma=sigma, tau=tau, has_stayer_effects=surely, stayers=stayers)


def variance_of_spread(variances: Variances, merged: MergedStayers, label: str) -> Floats:
    """By firm, that of the corrected sum of squares of its stayers' effects around their mean."""
    facts, noise = variances.facts, _by_row(merged)
    match = facts.levels.T @ variances.of_stayers()
    whole = noise + match * merged.squares / np.maximum(merged.weight, 1e-300)
    quadratic = 2 * np.maximum(merged.count - 1, 0) * whole**2
    correction = 2 * noise**2 * merged.count**2 / np.maximum(merged.df, 1)
    return 4 * merged.spread[label] * whole - quadratic + correction
