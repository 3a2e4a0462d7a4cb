"""Coverage and bias of the `moments` estimator: python -m tests.replication.moments [DRAWS]

The graphs are the movers of the example data, and those of a simulated six-year panel. All draws
share the expectations. The first of each design also goes through the public calls, which must
agree.
"""

import sys

import numpy as np

import netreg as nr
from netreg.inference.node_shocks._moments import Moments
from netreg.inference.node_shocks._shock_decomposition import edge_target
from tests.replication.public import fitted_to
from tests.replication.tables import print_table
from tests.support.panels import AKM, example

GROUPS = {"under 0.1": (-1, 0.1), "0.1 to 0.5": (0.1, 0.5), "over 0.5": (0.5, 1)}


def error_designs(system, rng, shared_noise=None):
    """Each draws one vector of errors. The first has the noise of Sakamoto's section 5.1."""
    origin, destination = system.term.ends
    n, m = system.term.size, len(origin)
    alpha = system.centre(rng.uniform(-1, 1, n))
    pair = np.unique(
        np.minimum(origin, destination).astype(int) * n + np.maximum(origin, destination),
        return_inverse=True,
    )[1]
    thin = 1 / np.sqrt(system.degree)

    def shocks(values):
        return values[origin] + values[destination]

    def noise():
        white = (
            rng.normal(size=m)
            if shared_noise is None
            else shared_noise @ rng.normal(size=shared_noise.shape[1])
        )
        return white * np.sqrt(1 + abs(alpha[origin]) + abs(alpha[destination]))

    return alpha, {
        "normal shocks": lambda: shocks(rng.normal(size=n)) + noise(),
        "no shocks": noise,
        "skewed shocks": lambda: shocks(rng.exponential(size=n) - 1) + noise(),
        "noise shared in pairs": lambda: (
            shocks(rng.normal(size=n)) + noise() + rng.normal(size=m)[pair]
        ),
        "noise falling with degree": lambda: (
            shocks(rng.normal(size=n)) + noise() * (0.5 + shocks(thin))
        ),
    }


def study(res, names, draws, pair_shocks=False, allow_for_spells=True):
    """Coverage by imbalance, the misses on the worse side, and the variance's bias."""
    model, rng = res._shocks, np.random.default_rng(0)
    system = model.system
    form = list(edge_target(system, by_level=True).forms.values())[:1]
    moments = Moments.of(
        system, 1.0, model.noise if allow_for_spells else None, pair_shocks, model.algorithm, form
    )
    traces = np.array([response.traces.mean() for response in moments.responses])
    imbalance = abs(system.inflow - system.outflow) / system.degree
    alpha, designs = error_designs(system, rng, model.noise)
    for name in names or designs:
        drawn = np.column_stack([designs[name]() for _ in range(draws)])
        errors, resids = system.respond(drawn, exact=True)
        scales = np.array([moments.solve(resid) for resid in resids.T])
        z = errors / np.sqrt(np.array([moments.effect_variances(scale)[0] for scale in scales]).T)
        hit = abs(z) <= 1.96
        coverage = [
            hit[(imbalance > low) & (imbalance <= high)].mean() for low, high in GROUPS.values()
        ]
        corrected = (alpha[:, None] + errors).var(axis=0) - scales @ traces
        well_linked = hit[system.degree >= 20].mean()
        signed = (z * np.sign(system.inflow - system.outflow)[:, None])[imbalance > 0.5]
        tail = max(np.mean(signed > 1.96), np.mean(signed < -1.96))
        if allow_for_spells:  # as the public calls always do
            y = system.incidence @ alpha + drawn[:, 0]
            public = fitted_to(res, y, pair_shocks=pair_shocks, algorithm=model.algorithm.name)
            found = public.effect_table(method="moments")["std err"]
            assert np.mean(abs(found * z[:, 0] / errors[:, 0] - 1)) < 0.02
            found = public.variance_components().table.loc["var(firm)", "moments"]
            assert abs(found - corrected[0]) < 0.1 * corrected.std()
        ratio = corrected / alpha.var()
        yield (
            name,
            [*coverage, well_linked, tail, f"{ratio.mean():.3f} ± {ratio.std() / draws**0.5:.3f}"],
        )


def main(draws=5000):
    movers = nr.network_robust(AKM, example(), time="year").fit()
    panel = nr.datasets.simulate_panel(4000, 600, 6, move_rate=0.3)
    careers = nr.network_robust("wage ~ fe(worker) + fe(firm)", panel, time="year").fit(
        algorithm="exact"
    )
    runs = [
        ("example", "", movers, None, {}),
        (
            "example",
            ", `pair_shocks=True`",
            movers,
            ["noise shared in pairs", "normal shocks"],
            {"pair_shocks": True},
        ),
        ("six years", "", careers, ["normal shocks", "no shocks"], {}),
        (
            "six years",
            ", shared spells ignored",
            careers,
            ["no shocks"],
            {"allow_for_spells": False},
        ),
    ]
    rows = (
        [graph, name + suffix, *figures]
        for graph, suffix, res, names, options in runs
        for name, figures in study(res, names, int(draws), **options)
    )
    header = [
        "graph",
        "errors",
        *(f"imbalance {name}" for name in GROUPS),
        "degree ≥ 20",
        "worse tail",
        "variance / truth",
    ]
    print_table("Coverage of 95% intervals, and the corrected variance", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
