"""The plug-in variance decomposition of α + ψ + βαψ."""

import numpy as np

from netreg._types import Bools, Floats
from netreg.design._coded_rows import CodedRows
from netreg.inference.leave_out._parts import CONTROLS, VariancePart
from netreg.inference.regression._least_squares import variance

INTERACTION = "interaction"


def tukey_parts(
    data: CodedRows, net: Floats, effects: list[Floats], beta: float, keep: Bools
) -> dict[str, float]:
    """Over the rows in `keep`. `net` is the outcome less the controls."""
    worker, firm = (term.name for term in data.sides)
    parts = {term.name: values[term.codes] for values, term in zip(effects, data.sides)}
    parts[INTERACTION] = beta * parts[worker] * parts[firm]
    resid = net - (parts[worker] + parts[firm] + parts[INTERACTION])
    if (controls := data.endog - net).any():
        parts[CONTROLS] = controls
    weights = None if data.weights is None else data.weights[keep]
    covariance = np.cov([values[keep] for values in parts.values()], aweights=weights, ddof=0)
    rows = {}
    for j, second in enumerate(parts):
        rows[VariancePart(second, second).label] = covariance[j, j]
        for i, first in enumerate(list(parts)[:j]):
            rows[VariancePart(first, second).label] = covariance[i, j]
        if second == firm:
            spread = np.sqrt(covariance[0, 0] * covariance[1, 1])
            rows[f"corr({worker}, {firm})"] = covariance[0, 1] / spread if spread > 0 else np.nan
    unexplained, total = variance(resid[keep], weights), variance(data.endog[keep], weights)
    remainder = total - covariance.sum() - unexplained
    return rows | {"var(resid)": unexplained, "remainder": remainder, "var(y)": total}
