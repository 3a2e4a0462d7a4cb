"""The summary of a network, and its verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netreg.report._content import Block, Content
from netreg.report._counts import Backing

# A variance this many times its first-order value takes a 95% interval down to 92%.
_TOLERABLE_RATIO = 1.25


_LABELS = {
    "lambda2": "Connectivity (lambda2)",
    "tr(L*)/(n - 1)": "Mean variance of an effect, tr(L*)/(n - 1)",
    "1/h": "The same from own links alone (1/h)",
    "ratio": "variance over 1/degree",
}


def network_labels(labels: Mapping[str, str] | None) -> dict[str, str]:
    return _LABELS | dict(labels or {})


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
    if max(off, few) <= 0.1:
        links = (
            "The graph is well connected: an effect is about as precise as its own links suggest"
        )
        advice = "Any method gives sound intervals."
    elif off <= 0.1:
        links = (
            f"The graph has no serious bottleneck, but {few:.0%} of the nodes have under ten links"
        )
        advice = "Keep the default intervals; those of method='first_order' need more links."
    else:
        links = (
            f"The graph is weakly connected: {off:.0%} of the effects are clearly less precise "
            "than their own links suggest"
        )
        advice = "Keep the default intervals; those of method='first_order' would be too narrow."
    lines = [
        f"Verdict. {links}. The typical variance is {ratio:.0%} of what they imply. {advice}",
        f"Limited mobility bias adds about {bias:.2g} times the error variance to the plug-in "
        "variance of the effects"
        + (". Correct it with variance_components()." if bias > 0.02 else ", which is little."),
    ]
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


def _over_nodes(table: pd.DataFrame, title: str) -> Block:
    """A quantile is the figure of one or two nodes, and no set of rows stands behind it."""
    quantiles = table.columns.difference(["mean", "std"])
    return Block(table, title, digits=2, rests_on=dict.fromkeys(quantiles, ["Quantiles"]))


def network_content(
    facts: Mapping[str, Any], nodes: pd.DataFrame, threshold: float, backing: Backing
) -> Content:
    tables = [_over_nodes(_deciles(nodes), "Nodes of the largest component")]
    if "balance" in nodes:
        facts = {
            **facts,
            "Nodes that reveal their shock": int((nodes["balance"] > threshold).sum()),
        }
        tables.append(_over_nodes(_degrees(nodes), "Degrees"))
    blocks = [Block.of_facts(facts), *tables]
    key = (
        "A node's degree is the weight of its links. Its h and H are large where its neighbours, "
        "and theirs, have many links. Over the graph, h is the harmonic mean of the degrees."
    )
    return Content(
        "Network diagnostics", blocks, [*_verdict(nodes, threshold), key], backing=backing
    )
