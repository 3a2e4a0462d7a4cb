"""Which models of interaction a graph of matches can identify (Crippa, 2025, section 3)."""

import numpy as np
import pandas as pd

from netreg._types import Ints
from netreg.graph._cycles import on_four_cycles
from netreg.graph._reach import bipartite, largest_snowball, within_two_steps
from netreg.linalg.matrices._components import connected_components


def identification_table(worker: Ints, firm: Ints, n_workers: int, n_firms: int) -> pd.DataFrame:
    size, graph = n_workers + n_firms, bipartite(worker, firm, n_workers, n_firms)
    _, label = connected_components(worker, firm + n_workers, size)
    snowball = largest_snowball(graph, n_workers) >= 0

    def by_side(nodes: Ints) -> tuple[int, int]:
        return int(np.sum(nodes < n_workers)), int(np.sum(nodes >= n_workers))

    counts = {
        "additive": ("connected", *by_side(np.flatnonzero(label == np.bincount(label).argmax()))),
        "tukey": ("a four-cycle", *by_side(on_four_cycles(worker, firm))),
        "blm": ("seed-and-snowballs", len(np.unique(worker[snowball[firm]])), int(snowball.sum())),
        "seriation": (
            "within-side diameter 2",
            within_two_steps(graph, slice(0, n_workers)),
            within_two_steps(graph, slice(n_workers, size)),
        ),
    }
    rows = {
        model: (
            condition,
            workers + firms >= (1 if model == "tukey" else size),
            (workers + firms) / size,
            workers / n_workers,
            firms / n_firms,
        )
        for model, (condition, workers, firms) in counts.items()
    }
    columns = ["condition", "met", "share", "share_first", "share_focal"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("model")
