import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import netreg as nr
from tests.replication import crippa
from tests.support.panels import AKM, from_moves

WAGE = "wage ~ fe(worker) + fe(firm)"
INSTRUMENTS = {"worker": "schooling", "firm": "size"}
lenient = pytest.mark.filterwarnings("ignore:The labels are weak", "ignore:With one cycle")


def simulate(**options):
    return nr.datasets.simulate_panel(
        **{"n_workers": 3000, "n_firms": 40, "n_years": 3, "move_rate": 0.3} | options
    )


def table(outcomes):
    return pd.DataFrame(
        [(*pair, y) for pair, y in outcomes.items()], columns=["worker", "firm", "y"]
    )


@lenient
def test_examples_1_and_2_of_the_paper():
    first = {
        ("Alice", "Canon"): 120,
        ("Alice", "Dell"): 100,
        ("Bob", "Canon"): 100,
        ("Bob", "Dell"): 90,
    }
    second = {
        ("Elizabeth", "Honda"): 75,
        ("Elizabeth", "GM"): 45,
        ("Fred", "Honda"): 55,
        ("Fred", "GM"): 45,
    }
    df = table(first | second)
    schooling = df["worker"].map({"Alice": 16, "Bob": 14, "Elizabeth": 18, "Fred": 12})
    size = df["firm"].map({"Canon": 170, "Dell": 110, "GM": 160, "Honda": 190})
    res = nr.tukey(AKM, df, instruments={"worker": schooling, "firm": size}).fit()
    assert res.cycles.sort_values("delta1").to_numpy().tolist() == [
        ["Alice", "Bob", "Canon", "Dell", 10, 800],
        ["Elizabeth", "Fred", "Honda", "GM", 20, 900],
    ]
    assert res.params["interaction"] == pytest.approx(-30 / 1700)
    assert res.bse["interaction"] == pytest.approx(
        np.hypot(10 - 800 * 30 / 1700, 20 - 900 * 30 / 1700) / 1700
    )


@lenient
def test_example_3_of_the_paper():
    i, j = np.array([0, 0, 0, 1, 1, 2]), np.array([0, 1, 2, 1, 2, 2])
    alpha, psi = np.array([4, 5, 2])[i], np.array([10, 8, 1])[j]
    df = pd.DataFrame({"worker": i, "firm": j, "y": alpha + psi + 3 * alpha * psi})
    res, additive = nr.tukey(AKM, df).fit(), nr.twfe(AKM, df).fit().effects
    projected = {name: res.effects[name] + bias for name, bias in res.additive_bias().items()}
    assert res.params["interaction"] == pytest.approx(3)
    assert res.variance_components()["corr(worker, firm)"] == pytest.approx(0.2998, abs=5e-5)
    assert np.corrcoef(projected["worker"][i], projected["firm"][j])[0, 1] == pytest.approx(
        0.0206, abs=5e-5
    )
    for name in projected:
        np.testing.assert_allclose(projected[name], additive[name])


@lenient
@pytest.mark.parametrize("beta", [0.0, 0.4, -0.3])
@pytest.mark.parametrize("instruments", [None, INSTRUMENTS])
def test_noiseless_data_gives_back_the_interaction_and_the_effects(beta, instruments):
    df = simulate(noise=0, complementarity=beta, n_firms=250, move_rate=0.15)
    res = nr.tukey(WAGE, df, instruments=instruments, sample="connected").fit()
    df = df[res.sample.mask]
    assert res.params["interaction"] == pytest.approx(beta, abs=1e-10)
    centre = df["firm_effect"].mean()
    np.testing.assert_allclose(
        df["firm"].map(res.effects["firm"]),
        (df["firm_effect"] - centre) / (1 + beta * centre),
        atol=1e-8,
    )
    np.testing.assert_allclose(
        df["worker"].map(res.effects["worker"]),
        df["worker_effect"] * (1 + beta * centre) + centre,
        atol=1e-8,
    )
    shuffled = df.assign(firm=np.roll(df["firm"], 7), psi=np.roll(df["firm_effect"], 7))
    truth = shuffled.eval("worker_effect + psi + @beta * worker_effect * psi")
    np.testing.assert_allclose(res.predict(shuffled), truth, atol=1e-8)


def test_productivities_minimize_the_sum_of_squares():
    df = simulate(n_workers=250, n_firms=5, complementarity=0.5, noise=0.03)
    res = nr.tukey(WAGE, df, instruments=INSTRUMENTS).fit()
    i, j, y = df.groupby(["worker", "firm"])["wage"].mean().reset_index().to_numpy().T
    beta, i, j = res.params.item(), i.astype(int), j.astype(int) + 250
    best = optimize.least_squares(
        lambda t: y - t[i] - t[j] - beta * t[i] * t[j],
        np.zeros(255),
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    ).x
    alpha, psi = best[df["worker"]], best[250 + df["firm"]]
    assert res.converged
    np.testing.assert_allclose(res.fittedvalues, alpha + psi + beta * alpha * psi, atol=1e-7)
    vc, rows = (
        res.variance_components(),
        {name: df[name].map(effect) for name, effect in res.effects.items()},
    )
    interaction = beta * (rows["worker"] - rows["worker"].mean()) * rows["firm"]
    assert vc.table.loc["var(interaction)", "plugin"] == pytest.approx(np.var(interaction))
    assert vc.shares["plugin"].drop("var(y)").sum() == pytest.approx(1)
    assert vc.shares["leave_out"].drop("var(y)").sum() == pytest.approx(1)


@lenient
@pytest.mark.parametrize("controls", ["I(age**2)", "I(age**2) + fe(year)"])
def test_controls_are_partialled_out_keeping_the_level(controls):
    df = simulate(n_workers=9000, complementarity=0.3, age_effect=-0.2).assign(
        wage=lambda d: d["wage"] + 1
    )
    formula = f"{WAGE} + {controls}"
    res = nr.tukey(formula, df, instruments=INSTRUMENTS).fit()
    rest = df.assign(wage=df["wage"] - res.control_params.item() * df["age"] ** 2)
    additive = nr.twfe(formula.replace(" + I(age**2)", ""), rest).fit()
    net = additive.resid + sum(df[name].map(additive.effects[name]) for name in ("worker", "firm"))
    plain = nr.tukey(
        WAGE, df.assign(wage=net - net.mean() + df["wage"].mean()), instruments=INSTRUMENTS
    ).fit()
    assert res.params.item() == pytest.approx(plain.params.item())
    np.testing.assert_allclose(res.predict(df[::9]), res.fittedvalues[::9], atol=1e-12)


@lenient
@given(seed=st.integers(0, 50), scale=st.sampled_from([0.1, 7.0]), shift=st.floats(-0.5, 0.5))
def test_order_does_not_matter_and_level_and_units_act_as_stated(seed, scale, shift):
    df = simulate(n_workers=1200, n_firms=12, complementarity=0.5, seed=seed)
    other = df.sample(frac=1, random_state=seed).assign(
        wage=scale * (df["wage"] + shift), firm=df["firm"] * 5
    )
    beta, moved = (
        nr.tukey(WAGE, d, instruments=INSTRUMENTS).fit().params.item() for d in (df, other)
    )
    assert moved == pytest.approx(beta / (1 - beta * shift) / scale)


@lenient
@pytest.mark.parametrize("p", [1, 0.65, 0.5])
def test_the_inversion_set_is_what_the_test_accepts(p):
    for seed in range(12):
        res = nr.tukey(
            AKM, crippa.as_frame(60, 1, p, 1.0, seed), instruments={"worker": "zw", "firm": "zf"}
        ).fit()
        grid = np.tan(np.linspace(-1.57, 1.57, 999))
        u = res.cycles["delta1"].to_numpy() + grid[:, None] * res.cycles["delta2"].to_numpy()
        pieces = res.conf_int(0.1, method="inversion").to_numpy()
        inside = ((pieces[:, :1] <= grid) & (grid <= pieces[:, 1:])).any(axis=0)
        np.testing.assert_array_equal(
            inside, abs(u.sum(axis=1)) <= 1.6448536 * np.linalg.norm(u, axis=1)
        )


def test_inversion_covers_under_useless_labels_and_wald_under_good_ones():
    useless, good = (crippa.study(500, 1, p, 1.0, 3000) for p in (0.5, 1))
    assert useless["wald_covers"] < 0.6 < 0.88 < useless["inversion_covers"] < 0.92
    assert 0.87 < good["wald_covers"] < 0.93


@lenient
@pytest.mark.parametrize("instruments", [None, INSTRUMENTS])
@pytest.mark.simulation
def test_the_test_keeps_its_size_on_a_sparse_panel_whose_cycles_share_nodes(instruments):
    df, rng = simulate(noise=0, n_years=5, n_workers=1500, n_firms=60), np.random.default_rng(0)
    spread = 0.1 + 0.3 * rng.random(len(df))
    fits = (
        nr.tukey(
            WAGE,
            df.assign(wage=4 + df["wage"] + spread * rng.normal(size=len(df))),
            instruments=instruments,
        ).fit()
        for _ in range(400)
    )
    assert 0.065 < np.mean([fit.test_modularity().pvalue < 0.1 for fit in fits]) < 0.135


def test_the_test_has_power_and_the_summary_shows_both_intervals():
    res = nr.tukey(
        WAGE, simulate(complementarity=1.0, n_workers=8000), instruments=INSTRUMENTS
    ).fit()
    assert max(res.test_modularity().pvalue, res.test_modularity("wald").pvalue) < 1e-4
    assert {"Wald", "inversion"} <= set(str(res.summary()).split())
    draws = res.random_labelings(4000)
    assert draws["mu"].std() == pytest.approx(
        np.linalg.norm(res.cycles["delta2"]) / res.n_cycles, rel=0.05
    )
    assert draws["mu"].abs().max() < -res.cycles["delta2"].mean()


def test_default_labels_ignore_the_outcomes_in_the_cycles():
    df = simulate(n_years=6)
    cycles = nr.tukey(WAGE, df.assign(wage=df["wage"] + 50)).fit().cycles
    used = {(w, f) for row in cycles.to_numpy() for w in row[:2] for f in row[2:4]}
    inside = np.array([pair in used for pair in zip(df["worker"], df["firm"])])
    with pytest.warns(nr.NetregWarning):
        again = (
            nr.tukey(WAGE, df.assign(wage=np.where(inside, df["age"] ** 2, df["wage"] + 50)))
            .fit()
            .cycles
        )
    pd.testing.assert_frame_equal(cycles.iloc[:, :4], again.iloc[:, :4])


def test_instruments_are_averaged_and_missing_ones_reported():
    df = simulate(complementarity=0.5)
    wobbly = df.assign(schooling=df["schooling"] + 9 * (df["year"] - 2001))
    assert (
        nr.tukey(WAGE, wobbly, instruments=INSTRUMENTS)
        .fit()
        .params.equals(nr.tukey(WAGE, df, instruments=INSTRUMENTS).fit().params)
    )
    with pytest.warns(nr.NetregWarning, match="missing in 30 rows, and wholly for 10 levels"):
        assert nr.tukey(
            WAGE,
            df.assign(schooling=df["schooling"].where(df["worker"] >= 10)),
            instruments=INSTRUMENTS,
        ).fit().nobs == len(df)


@pytest.mark.parametrize("instrument", ["wage", "level", "average"])
def test_the_outcome_is_refused_as_an_instrument(instrument):
    df = simulate().assign(
        level=lambda d: np.exp(d["wage"]),
        average=lambda d: d.groupby("worker")["wage"].transform("mean"),
    )
    with pytest.raises(nr.InputError, match="Appendix E"):
        nr.tukey(WAGE, df, instruments={"worker": instrument})


def test_a_longer_cycle_gives_a_set_but_no_estimate():
    df = from_moves([0, 1, 2], [1, 2, 0])
    alpha, psi = np.array([0.3, -0.5, 1.0])[df["worker"]], np.array([0.1, 0.9, -0.4])[df["firm"]]
    model = nr.tukey(AKM, df.assign(y=alpha + psi + 0.7 * alpha * psi))
    with pytest.raises(nr.InputError, match="no four-cycle.*TWFE.*identified_set"):
        model.fit()
    roots = model.network.identified_set()
    assert len(roots) == 2 and np.isclose(roots, 0.7).any()
    np.testing.assert_allclose(model.network.identified_set([1, 2, 2, 0, 0, 1]), roots)
    with pytest.raises(nr.InputError, match="not a cycle"):
        model.network.identified_set([0, 2, 1, 0])


def test_the_decomposition_weights_every_part():
    df = nr.datasets.simulate_panel(800, 10, 4, move_rate=0.4, complementarity=0.4, noise=0.03)
    df["w"] = np.exp(3 * df["worker_effect"] + df["age"] % 2)
    instruments = {"worker": "schooling", "firm": "size"}
    res = nr.tukey("wage ~ 1 | worker + firm", df, instruments=instruments, weights="w").fit()
    parts = {name: df[name].map(res.effects[name]) for name in ("worker", "firm")}
    share, beta = df["w"] / df["w"].sum(), res.params.item()
    parts["interaction"] = beta * (parts["worker"] - share @ parts["worker"]) * parts["firm"]
    parts["firm"] *= 1 + beta * (share @ parts["worker"])
    parts |= {"resid": df["wage"] - sum(parts.values()), "y": df["wage"]}

    def cov(a, b):
        return share @ (parts[a] * parts[b]) - (share @ parts[a]) * (share @ parts[b])

    expected = {f"var({name})": cov(name, name) for name in parts}
    pairs = [("worker", "firm"), ("worker", "interaction"), ("firm", "interaction")]
    expected |= {f"cov({a}, {b})": cov(a, b) for a, b in pairs}
    expected["corr(worker, firm)"] = cov(*pairs[0]) / np.sqrt(
        expected["var(worker)"] * expected["var(firm)"]
    )
    expected["remainder"] = 2 * sum(
        cov(name, "resid") for name in ("worker", "firm", "interaction")
    )
    assert res.variance_components().table["plugin"].to_dict() == pytest.approx(expected)


@lenient
def test_tied_labels_are_tossed_and_strength_has_no_units():
    df = simulate(n_workers=1500, n_firms=10).assign(same=1.0)
    cycles = nr.tukey(WAGE, df, instruments={"worker": "schooling", "firm": "same"}).fit().cycles
    by_worker = nr.tukey(WAGE, df, instruments={"worker": "same", "firm": "size"}).fit().cycles
    pairs = cycles[["firm_high", "firm_low"]].value_counts()
    assert abs((cycles["firm_high"] > cycles["firm_low"]).mean() - 0.5) < 0.1 and len(pairs) > 60
    assert abs((by_worker["worker_high"] > by_worker["worker_low"]).mean() - 0.5) < 0.1
    large, small = (
        nr.tukey(WAGE, df.assign(wage=k * df["wage"]), instruments=INSTRUMENTS).fit()
        for k in (1, 1e-3)
    )
    assert small.label_strength == pytest.approx(large.label_strength)
    with pytest.warns(nr.NetregWarning, match="interaction is NaN"):
        flat = table({(i, j): float(i) for i in (0, 1) for j in (0, 1)})
        assert nr.tukey(AKM, flat).fit().label_strength == 0


def test_a_list_of_odd_length_is_no_cycle():
    network = nr.tukey(AKM, from_moves([0, 0], [1, 1])).network
    with pytest.raises(nr.InputError, match="not a cycle"):
        network.identified_set([0, 0, 1, 1, 0])
