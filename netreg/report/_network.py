"""The summary of a network, and its verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netreg.report._content import Block, Content

# A variance this many times its first-order value takes a 95% interval down to 92%.
_TOLERABLE_RATIO = 1.25


def _deciles(nodes: pd.DataFrame) -> pd.DataFrame:
    columns = nodes[[name for name in ("degree", "h", "H", "ratio", "balance") if name in nodes]]
    deciles = columns.quantile(np.arange(1, 10) / 10).set_axis([f"{10 * k}%" for k in range(1, 10)])
    return pd.concat([columns.agg(["mean", "std"]), deciles]).T


def _degrees(nodes: pd.DataFrame) -> pd.DataFrame:
    """Table 5 of Sakamoto (2025)."""
    quartiles = nodes[["degree"]].quantile([0, 0.25, 0.75, 1]).set_axis(["min", "Q1", "Q3", "max"])
    return pd.concat([quartiles, nodes[["degree"]].agg(["mean"])]).T


def _verdict(nodes: pd.DataFrame, threshold: float) -> list[str]:
    off, few = (nodes["ratio"] > _TOLERABLE_RATIO).mean(), (nodes["degree"] < 10).mean()
    ratio, bias = nodes["ratio"].median(), nodes["variance"].mean()
    lines = [
        "Verdict. With independent errors of one variance, method='homoskedastic' is exact on "
        "any graph.",
        f"First-order intervals are {'supported' if max(off, few) <= 0.1 else 'not supported'}: "
        f"the exact variance is {ratio:.2f} times 1/degree at the median node and over "
        f"{_TOLERABLE_RATIO} times at {off:.0%} of nodes, and {few:.0%} have a degree below 10.",
    ]
    lines.append(
        f"The plug-in variance of the effects is too large by about {bias:.3g} times the error "
        "variance"
        + (": correct it with variance_components()." if bias > 0.02 else ", which is little.")
    )
    if "balance" in nodes:
        informative = (nodes["balance"] > threshold).mean()
        suits = "can suit only nodes that are unbalanced: a fit's `reliability` says which"
        if "trusted" in nodes:
            suits = f"suits the {nodes['trusted'].mean():.0%} of nodes that `reliability` trusts"
        lines.append(
            f"Under node shocks, method='residual_tau' {suits}. {informative:.0%} of nodes reveal "
            "their shock. method='shock_robust' serves every node."
        )
    if (error := (nodes["mc_error"] / nodes["variance"]).mean()) > 0:
        lines.append(
            f"Variances are by random projection, with a mean relative error of {error:.1e}."
        )
    return lines


def network_content(facts: Mapping[str, Any], nodes: pd.DataFrame, threshold: float) -> Content:
    tables = [Block.of(_deciles(nodes), "Nodes of the largest component", digits=2)]
    if "balance" in nodes:
        facts = {
            **facts,
            "Nodes that reveal their shock": int((nodes["balance"] > threshold).sum()),
        }
        tables.append(Block.of(_degrees(nodes), "Degrees", digits=2))
    blocks = [Block.of_facts(facts), *tables]
    return Content("Network diagnostics", blocks, _verdict(nodes, threshold))
