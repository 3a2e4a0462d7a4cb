"""Panels with known effects, and ways to accept a refusal or a warning as a right answer."""

import warnings

import numpy as np
import pandas as pd

import netreg as nr

AKM = "y ~ fe(worker) + fe(firm)"


def careers(seed, workers, firms, years, move_rate):
    """A balanced panel with skewed firm sizes, true effects `alpha` and `psi`, and an outcome."""
    rng = np.random.default_rng(seed)
    firm = (firms * rng.random((workers, years)) ** 2).astype(int)
    for t in range(1, years):
        firm[:, t] = np.where(rng.random(workers) < move_rate, firm[:, t], firm[:, t - 1])
    worker, year = np.divmod(np.arange(firm.size), years)
    df = pd.DataFrame({"worker": worker, "firm": firm.ravel(), "year": 2001 + year})
    df["match"] = df.groupby(["worker", "firm"]).ngroup()
    df["alpha"] = rng.normal(0, 0.35, workers)[worker]
    df["psi"] = rng.normal(0, 0.2, firms)[df.firm]
    return df.assign(y=4 + df.alpha + df.psi + rng.normal(0, 0.15, len(df)))


def listen(call):
    """The call's value, or None if it is refused; and what netreg said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
        except nr.InputError as error:
            return None, str(error)
    return value, " ".join(
        str(w.message) for w in caught if issubclass(w.category, nr.NetregWarning)
    )


def unless_flagged(call):
    """The value; or None if netreg refuses or warns, which is a right answer too."""
    value, said = listen(call)
    return None if said else value
