"""For scripts that share a graph's geometry between draws: put one draw through the public
calls."""

import numpy as np
import pandas as pd

import netreg as nr


def fitted_to(res, changes, **options):
    """`NetworkRobust` on the careers behind `res`, with an outcome that has these changes by
    move."""
    table = res._data.source.table
    df = pd.DataFrame({name: table.column(name) for name in ("worker", "firm", "year")})
    df = df[df["firm"].isin(res.effects["firm"].index)].sort_values(["worker", "year"])
    stays, same = (df[name].diff() == 0 for name in ("worker", "firm"))
    steps = np.zeros(len(df))
    steps[stays & ~same] = changes
    df["y"] = steps.cumsum()
    return nr.network_robust("y ~ fe(worker) + fe(firm)", df, time="year").fit(**options)
