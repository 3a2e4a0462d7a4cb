"""Tables 1 to 4, 11 and 12 of Sakamoto (2025): python -m tests.replication.sakamoto [DRAWS]

The graph is fixed across draws, so the script keeps one fit's geometry and passes each draw of the
errors through the same functions that a new fit would call. The last draw also goes through the
public calls, which must give the same figures.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import netreg as nr
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._sakamoto import ResidualShocks
from netreg.inference.node_shocks._shock_decomposition import edge_target
from tests.replication.tables import beside, print_table

# (blocks, nodes): Table 1 (min, mean, max); Table 2; Tables 3 and 11; Table 4; Table 12
PAPER = {
    (1, 500): "87 117 148; 0.842 237 496 0.009 0.021; 0.946 0.440 0.949 0.333; 0.334 0.544 0.359 "
              "0.328 0.494; 0.049 0.18 0.626 0.947",
    (1, 1000): "100 134 174; 0.842 271 993 0.008 0.018; 0.954 0.278 0.952 0.202; 0.340 0.549 "
               "0.361 0.333 0.505; 0.054 0.13 0.429 0.819",
    (1, 2500): "120 154 199; 0.846 312 2486 0.007 0.016; 0.948 0.370 0.944 0.291; 0.329 0.530 "
               "0.347 0.323 0.492; 0.04 0.161 0.58 0.93",
    (1, 5000): "124 169 217; 0.849 341 4974 0.006 0.014; 0.944 0.403 0.94 0.315; 0.336 0.528 "
               "0.353 0.33 0.494; 0.048 0.164 0.57 0.903",
    (2, 500): "41 58 76; 0.013 119 495 0.017 2.852; 0.948 0.516 0.942 0.398; 0.334 0.609 0.388 "
              "0.32 0.492; 0.051 0.138 0.471 0.852",
    (2, 1000): "44 67 92; 0.008 139 989 0.015 4.088; 0.954 0.365 0.956 0.3; 0.340 0.602 0.388 "
               "0.329 0.504; 0.045 0.143 0.429 0.768",
    (2, 2500): "43 77 108; 0.007 158 2478 0.013 3.987; 0.944 0.565 0.944 0.465; 0.329 0.574 "
               "0.356 0.309 0.495; 0.041 0.161 0.551 0.912",
    (2, 5000): "56 85 124; 0.005 173 4938 0.012 4.648; 0.931 0.508 0.96 0.418; 0.336 0.568 0.362 "
               "0.319 0.496; 0.04 0.169 0.617 0.945",
}  # fmt: skip
HEADERS = {
    "Table 1: degrees": ["min", "mean", "max"],
    "Table 2: global measures": ["λ₂", "λ_F", "informative", "η", "Hₙ"],
    "Tables 3 and 11: coverage at 95%": [
        "(3.3), normal",
        "first order",
        "(3.3), logistic",
        "first order",
    ],
    "Table 4: variance": ["true", "plugin", "node_shock", "modified", "homoskedastic", "moments"],
    "Table 12: rejections at 5%": ["α₁ = 0", "1", "2", "3"],
}


def draw_graph(blocks, n, rng):
    """Section 5.1. Table 1's degrees need each pair to get two chances of an edge."""
    i, j = np.triu_indices(n, 1)
    p = np.where(i * blocks // n == j * blocks // n, 10 * np.log(n) / n, 2 / (n * np.log(n)))
    linked = rng.random(len(i)) < 1 - (1 - p) ** 2
    i, j = i[linked], j[linked]
    degree, v = np.bincount(np.r_[i, j]), rng.uniform(-1, 1, n)
    alpha = v - (v @ degree) / (degree @ degree) * degree
    inward = rng.random(len(i)) < abs(alpha[i]) / (abs(alpha[i]) + abs(alpha[j]))
    return np.where(inward, j, i), np.where(inward, i, j), alpha


def replicate(blocks, n, draws):
    rng = np.random.default_rng([blocks, n])
    origin, destination, alpha = draw_graph(blocks, n, rng)
    df = pd.DataFrame({"o": origin, "d": destination, "y": rng.normal(size=len(origin))})
    res = nr.network_robust("y ~ edge(o, d)", df).fit()
    network, model = res.network, res._shocks
    system, nodes = model.system, network.nodes
    form = list(edge_target(system, by_level=True).forms.values())[:1]
    moments = Moments.of(system, 1.0, None, False, model.algorithm, form)
    traces = np.array([response.traces.mean() for response in moments.responses])
    first = int(np.argmax(nodes["imbalance"].abs() > 0.55))  # the paper's node 1 is as unbalanced
    group = np.r_[first, np.setdiff1d(np.flatnonzero(nodes["imbalance"].abs() > 0.4), first)[:3]]
    spread, around = (
        np.sqrt(1 + abs(alpha[origin]) + abs(alpha[destination])),
        (origin == first) | (destination == first),
    )

    def draw(shock):
        errors = shock[origin] + shock[destination] + spread * rng.normal(size=len(origin))
        error, resid = (part[:, 0] for part in system.respond(errors[:, None], exact=False))
        shocks = ResidualShocks.of(system, model.balance[0], 0.2, 1.0, resid, alpha + error)
        below, above = (end[first] for end in shocks.margins(0.05))
        normal = 1.96 * np.linalg.norm(resid[around]) / around.sum()
        return error, resid, shocks, [below <= -error[first] <= above, abs(error[first]) <= normal]

    coverage, variances, rejections = [], [], []
    for seed in range(draws):
        error, resid, shocks, hits = draw(rng.normal(size=n))
        coverage.append(hits + draw(rng.logistic(size=n))[-1])
        tau2, sigma2 = shocks.variance, np.mean(resid**2)
        scales = [
            [0, 0],
            [tau2, 0],
            [tau2, max(0, sigma2 - 2 * tau2)],
            [0, sigma2],
            moments.solve(resid),
        ]
        variances.append(np.var(alpha + error) - np.array(scales) @ traces)
        critical = np.quantile(shocks.simulate(group, lambda e: e.var(axis=0), 999, seed), 0.95)
        rejections.append(
            [np.var(error[group] + shift * (group == first)) > critical for shift in range(4)]
        )
    y = system.incidence @ (alpha + error) + resid
    public = nr.network_robust("y ~ edge(o, d)", df.assign(y=y)).fit()
    columns = ["plugin", "node_shock", "node_shock_modified", "homoskedastic", "moments"]
    np.testing.assert_allclose(
        public.variance_components().table[columns].iloc[0], variances[-1], rtol=0.01
    )
    bounds = public.conf_int(method="residual_tau").iloc[first]
    np.testing.assert_allclose(
        bounds.diff().iloc[1], np.diff(shocks.margins(0.05), axis=0)[0, first], rtol=1e-3
    )
    return [
        nodes["degree"].agg(["min", "mean", "max"]),
        [network.lambda2, network.lambda_f, len(res.tau), network.eta, network.H_n],
        np.mean(coverage, axis=0),
        [alpha.var(), *np.mean(variances, axis=0)],
        np.mean(rejections, axis=0),
    ]


def main(draws=2000):
    warnings.simplefilter("ignore", nr.NetregWarning)
    results = {key: replicate(*key, int(draws)) for key in PAPER}
    for at, (title, header) in enumerate(HEADERS.items()):
        rows = []
        for key, figures in results.items():
            ours, paper = list(figures[at]), PAPER[key].split(";")[at].split()
            rows.append(
                [
                    *key,
                    *(beside(a, b, 3 * ("." in b)) for a, b in zip(ours, paper)),
                    *ours[len(paper) :],
                ]
            )
        print_table(title, ["K", "n", *header], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
