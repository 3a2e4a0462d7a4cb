"""Tables 1 to 3 of Crippa (2025): python -m tests.replication.crippa [DRAWS]

Each draw goes to the statistics of the cycles, without a table. The last of each design also goes
through the public calls, which must give the same figures.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import netreg as nr
from netreg.inference.complementarity._interaction import CycleStatistics
from tests.replication.tables import beside, print_table
from tests.support.panels import AKM

STRENGTHS = (1, 0.85, 0.65, 0.5)
# (σ, L): mean squared error; width; size; power, each at the four strengths
PAPER = {
    (0.5, 100): "0.0004 0.001 0.068 105; 0.07 0.11 0.89 2330; 0.098 0.077 0.084 0.046; 0.983 "
                "0.895 0.020 0",
    (0.5, 500): "0.0001 0.0003 0.001 210; 0.03 0.06 0.10 8172; 0.102 0.097 0.080 0.028; 1 1 "
                "0.909 0",
    (0.5, 1000): "0.0001 0.0001 0.001 202; 0.02 0.03 0.08 5022; 0.102 0.098 0.076 0.040; 1 1 "
                 "0.995 0",
    (0.5, 5000): "0 0 0.0001 17; 0.01 0.02 0.04 343; 0.105 0.100 0.102 0.069; 1 1 1 0",
    (1, 100): "0.002 0.470 9.2 225; 0.15 2.74 84 9942; 0.093 0.109 0.113 0.112; 0.572 0.409 "
              "0.071 0",
    (1, 500): "0.0005 0.001 30 15; 0.07 0.11 554 203; 0.091 0.085 0.118 0.139; 0.997 0.916 0.267 0",
    (1, 1000): "0.0002 0.0005 0.005 372; 0.05 0.08 0.20 5879; 0.094 0.090 0.093 0.132; 1 0.997 "
               "0.650 0",
    (1, 5000): "0 0.0001 0.0005 390; 0.02 0.03 0.08 16987; 0.099 0.100 0.089 0.122; 1 1 0.994 0",
    (2, 100): "0.348 53 586 372; 2.98 731 15753 7345; 0.116 0.133 0.189 0.192; 0.173 0.086 0.014 "
              "0.005",
    (2, 500): "0.003 0.018 230 102; 0.16 0.31 2215 2782; 0.094 0.102 0.143 0.188; 0.695 0.482 "
              "0.078 0.002",
    (2, 1000): "0.001 0.002 5.0 166; 0.10 0.15 34 3164; 0.088 0.086 0.116 0.168; 0.930 0.681 "
               "0.179 0.002",
    (2, 5000): "0.0002 0.0003 0.003 633; 0.04 0.06 0.16 11697; 0.093 0.097 0.092 0.187; 1 1 "
               "0.608 0.024",
}  # fmt: skip
CRITICAL = 1.6448536


def mean_outcomes(n_cycles, p, beta, rng):
    """Section 6, with each pair sorted by true productivity before the workers are flipped."""
    covariance = np.eye(4) + 0.5 * np.kron([[0, 1], [1, 0]], np.ones((2, 2)))
    drawn = rng.multivariate_normal([1, 3, 1, 3], covariance, n_cycles)
    alpha, psi = -np.sort(-drawn[:, :2]), -np.sort(-drawn[:, 2:])
    alpha = np.where(rng.random((n_cycles, 1)) < p, alpha, alpha[:, ::-1])
    alpha, psi = np.repeat(alpha, 2, axis=1), np.tile(psi, 2)
    return alpha + psi + beta * alpha * psi


def as_frame(n_cycles, sigma, p, beta, seed):
    """One draw as a table, with instruments zw and zf that give its labels."""
    rng = np.random.default_rng(seed)
    return _frame(
        mean_outcomes(n_cycles, p, beta, rng).ravel() + sigma * rng.normal(size=4 * n_cycles)
    )


def _frame(y):
    row = np.arange(len(y))
    return pd.DataFrame(
        {
            "worker": row // 2,
            "firm": row // 4 * 2 + row % 2,
            "zw": -(row // 2 % 2),
            "zf": -(row % 2),
            "y": y,
        }
    )


def study(n_cycles, sigma, p, beta, draws):
    rng = np.random.default_rng(n_cycles)
    theta, rows = mean_outcomes(n_cycles, p, beta, rng), []
    for _ in range(draws):
        y = theta + sigma * rng.normal(size=theta.shape)
        cycles = CycleStatistics.of(y).moment
        estimate, half = cycles.estimate, CRITICAL * cycles.error
        covers = any(low <= beta <= high for low, high in cycles.inverted(CRITICAL))
        rejects = abs(cycles.score(0)) > CRITICAL
        rows.append(
            [
                (estimate - beta) ** 2,
                2 * half,
                abs(estimate) > half,
                abs(estimate - beta) <= half,
                covers,
                rejects,
            ]
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.NetregWarning)
        res = nr.tukey(AKM, _frame(y.ravel()), instruments={"worker": "zw", "firm": "zf"}).fit()
        np.testing.assert_allclose([*res.params, *res.bse], [estimate, cycles.error], rtol=1e-6)
        pieces = res.conf_int(0.1, method="inversion")
    np.testing.assert_allclose(pieces, cycles.inverted(CRITICAL), rtol=1e-4)
    names = ["mse", "width", "wald_rejects", "wald_covers", "inversion_covers", "inversion_rejects"]
    return dict(zip(names, np.mean(rows, axis=0)))


def main(draws=10_000):
    runs = {
        (sigma, n, beta): [study(n, sigma, p, beta, int(draws)) for p in STRENGTHS]
        for sigma, n in PAPER
        for beta in (0, 1)
    }
    header = ["σ", "L", *(f"p = {p}" for p in STRENGTHS)]
    tables = [
        ("Table 1: mean squared error", 0, "mse", 4),
        ("Table 2: width of the 90% Wald interval", 0, "width", 2),
        ("Table 3: size of the Wald test at 10%", 0, "wald_rejects", 3),
        ("Table 3: its power against β = 1", 1, "wald_rejects", 3),
    ]
    for at, (title, beta, name, digits) in enumerate(tables):
        rows = [
            [
                str(sigma),
                n,
                *(
                    beside(run[name], figure, digits * (run[name] < 10))
                    for run, figure in zip(runs[sigma, n, beta], paper.split(";")[at].split())
                ),
            ]
            for (sigma, n), paper in PAPER.items()
        ]
        print_table(title, header, rows)
    for title, beta, name in (
        ("size", 0, "inversion_rejects"),
        ("power", 1, "inversion_rejects"),
        ("coverage", 1, "inversion_covers"),
    ):
        figures = np.array([[run[name] for run in runs[sigma, n, beta]] for sigma, n in PAPER])
        print_table(
            f"Inversion, over all twelve designs: {title}",
            header[2:],
            [[f"{c.min():.3f} to {c.max():.3f}" for c in figures.T]],
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
