"""Bias and coverage of `shock_robust`: python -m tests.replication.shocks [DRAWS]

The graphs are the leave-out set of the example data, and all that is connected of a simulated
six-year panel. The expectations depend on the graph alone, so all draws share them. The first
draw of each design also goes through the public calls, which must give the same figures.
"""

import sys

import numpy as np
from scipy import sparse

import netreg as nr
from netreg._streams import Stream
from netreg.inference.leave_out._forms import Groups
from netreg.inference.node_shocks._robust_forms import RobustForm, shock_statistic
from tests.replication.public import fitted_to
from tests.replication.tables import print_table
from tests.support.panels import AKM, example

# name: the shocks' variance, whether that falls with degree, whether the noise's does, and skew
DESIGNS = {
    "equal shocks, equal noise": (0.01, False, False, False),
    "equal shocks, falling noise": (0.01, False, True, False),
    "no shocks, falling noise": (0.0, False, True, False),
    "both falling": (0.01, True, True, False),
    "skewed shocks": (0.01, False, True, True),
}
DEGREES = (0, 3, 7, 19, np.inf)


def draw_errors(model, design, rng):
    """The noise of a spell is a match effect, plus noise that averages out over its rows."""
    (variance, shocks_fall, noise_falls, skewed), system, links = design, model.system, model.links
    (origin, destination), n = system.term.ends, system.term.size
    falling = system.degree**-0.5 / np.mean(system.degree**-0.5)
    shock = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    shock *= np.sqrt(variance * falling**shocks_fall)
    node = np.empty(len(links.rows), int)
    node[links.origin], node[links.destination] = origin, destination
    noise = np.sqrt((0.005 + 0.02 / links.rows) * falling[node] ** noise_falls)
    return (
        shock[origin]
        + shock[destination]
        + links.differences() @ (noise * rng.normal(size=len(node)))
    )


def check_public_calls(res, y, estimate, error, errors, statistic):
    """The tolerances allow for the random draws, which the two sides take differently."""
    public = fitted_to(res, y)
    vc = public.variance_components()
    assert abs(vc["var(firm)"] - estimate) < 0.1 * error
    assert abs(vc.bse["var(firm)"] / error - 1) < 0.05
    assert np.mean(abs(public.effect_table(method="shock_robust")["std err"] / errors - 1)) < 0.05
    assert abs(public.test_node_shocks().statistic - statistic) < 0.1 + 0.05 * abs(statistic)


def study(res, names, draws, with_errors=100):
    """By design: the bias of the variance, its error over its spread, coverage in each group of
    degree, and how often node shocks are found."""
    model, rng = res._shocks, np.random.default_rng(0)
    system, robust, n = model.system, model.robust, model.system.term.size
    nodes = sparse.eye_array(n, format="csr")
    form = Groups.single(n, None).within(nodes, nodes).operator(n)
    found, truth = robust.expect([form]), system.centre(rng.normal(0, 0.15, n))
    whole = RobustForm.of(robust, found, form.__matmul__, np.ones(1))
    by_feature = [
        system.response(
            robust.loadings(gamma), [], (), model.algorithm, False, Stream.FITTED_ERRORS
        ).variances
        for gamma in np.eye(found.plain.shape[1])
    ]
    group = np.digitize(system.degree, DEGREES, right=True)
    for name in names or DESIGNS:
        errors = np.column_stack([draw_errors(model, DESIGNS[name], rng) for _ in range(draws)])
        y = errors + (system.incidence @ truth)[:, None]
        (effects, resid), gradients = robust.respond(y), whole @ y
        gammas = np.array([robust.fit(found, column) for column in resid.T])
        covered = (abs(effects - truth[:, None]) <= 1.96 * np.sqrt(gammas @ by_feature).T).mean(
            axis=1
        )
        estimates = (y * gradients).sum(axis=0)
        some = range(with_errors // 10)
        spreads = [whole.limit(gradients[:, k], robust.loadings(gammas[k])).error for k in some]
        tests = [shock_statistic(robust, y[:, k], resid[:, k]) for k in range(with_errors)]
        first = estimates[0], spreads[0], np.sqrt(gammas[0] @ by_feature), tests[0]
        check_public_calls(res, y[:, 0], *first)
        yield (
            name,
            [
                estimates.mean() / truth.var() - 1,
                estimates.std() / truth.var() / np.sqrt(draws),
                np.mean(spreads) / estimates.std(),
                *(covered[group == k].mean() for k in np.unique(group)),
                np.mean(np.array(tests) > 1.645),
            ],
        )


def graphs():
    panel = nr.datasets.simulate_panel(5000, 800, 6, move_rate=0.25).rename(columns={"wage": "y"})
    df = example()
    for name, rows in (
        ("example", df[nr.twfe(AKM, df, sample="leave_out").sample.mask]),
        ("six years", panel),
    ):
        yield name, nr.network_robust(AKM, rows, time="year").fit()


def main(draws=1000, with_errors=200):
    rows = (
        [graph, name, f"{bias:+.1%} ± {error:.1%}", f"{ratio:.2f}", *rest]
        for graph, res in graphs()
        for name, (bias, error, ratio, *rest) in study(res, None, int(draws), int(with_errors))
    )
    header = [
        "graph",
        "errors",
        "bias",
        "error / spread",
        "degree ≤ 3",
        "4 to 7",
        "8 to 19",
        "≥ 20",
    ]
    print_table("The variance, and coverage at 95%", [*header, "shocks found"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
