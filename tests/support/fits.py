"""One fit of each kind, for the tests of tables, plots and files."""

import warnings
from functools import cache

import netreg as nr

FORMULA = "wage ~ I(age ** 2) + fe(worker) + fe(firm)"
KINDS = ["twfe", "bare", "robust", "tukey", "blm", "seriation", "projection"]


@cache
def panel():
    return nr.datasets.simulate_panel(600, 12, 5, move_rate=0.3, complementarity=0.3, noise=0.03)


def fit(kind):
    df, instruments = panel(), {"worker": "schooling", "firm": "size"}
    makers = {
        "twfe": lambda: nr.twfe(FORMULA, df, time="year").fit("cluster", {"groups": "firm"}),
        "bare": lambda: nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit(),
        "robust": lambda: nr.network_robust(FORMULA, df, time="year").fit(),
        "tukey": lambda: nr.tukey(FORMULA, df, instruments=instruments).fit(),
        "blm": lambda: nr.BLM.from_formula(FORMULA, df).fit(),
        "seriation": lambda: nr.Seriation.from_formula(FORMULA, df).fit(),
        "projection": lambda: nr.twfe(FORMULA, df).fit().project("firm", "np.log(size)"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.NetregWarning)
        return makers[kind]()
