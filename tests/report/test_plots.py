"""Each plot draws the numbers that it claims to."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import netreg as nr
from tests.support.fits import FORMULA, fit, panel
from tests.support.panels import AKM, from_moves, ragged


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def heights(ax):
    return sum(bar.get_height() for bar in ax.patches)


def test_a_new_axes_is_made_if_none_is_given():
    matplotlib.use("agg")
    ax = fit("blm").plot_effects()
    assert len(ax.collections[0].get_offsets()) == 12
    matplotlib.pyplot.close(ax.figure)


def test_bars_are_the_components_of_each_estimator(ax):
    components = fit("bare").variance_components()
    assert components.plot(shares=True, ax=ax) is ax
    widths = np.array([[bar.get_width() for bar in bars] for bars in ax.containers])
    np.testing.assert_allclose(widths.T, components.shares.drop("var(y)"))


@pytest.mark.parametrize("kind", ["twfe", "robust"])
def test_ranked_effects_carry_their_own_intervals(ax, kind):
    res = fit(kind)
    res.plot_effects(method="homoskedastic", alpha=0.1, ax=ax)
    order = res.effects["firm"].sort_values().index
    lines, points = ax.collections
    np.testing.assert_allclose(points.get_offsets()[:, 1], res.effects["firm"][order])
    expected = res.conf_int(0.1, method="homoskedastic").loc[order]
    np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 1], expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, order))


def test_effects_of_other_components_are_not_ranked_and_labels_are_not_mathematics(ax):
    df = pd.concat([ragged(0), ragged(1, firms=3) + [100, 100, *[0] * 6]])
    df["firm"] = df["firm"].map(r"$\no{}$".format)
    nr.twfe(AKM, df).fit().plot_effects(method="homoskedastic", ax=ax)
    assert len(ax.collections[1].get_offsets()) == 6
    assert "largest component" in ax.get_xlabel()


def test_the_histograms_count_every_node(ax):
    res = fit("robust")
    assert heights(res.plot_tau(ax=ax)) == len(res.tau)
    ax.clear()
    assert heights(res.plot_balance(ax=ax)) == 12
    assert ax.lines[0].get_xdata()[0] == res.threshold


def test_exact_variances_stand_against_one_over_degree(ax):
    network = fit("bare").network
    points = network.plot_variances(ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(
        points, np.c_[1 / network.nodes["degree"], network.nodes["variance"]]
    )


def test_the_graph_shows_the_one_link_of_its_bottleneck(ax):
    small, large = np.array(np.triu_indices(4, 1)), np.array(np.triu_indices(6, 1)) + 4
    df = from_moves(*np.c_[small, large, [3, 4]])
    _, cut, behind, rest = nr.twfe(AKM, df).network.plot(ax=ax).collections
    assert sorted(cut.get_segments()[0][:, 0]) == [4, 5] and len(cut.get_segments()) == 1
    assert sorted(behind.get_offsets()[:, 0]) == [1, 2, 3, 4] and len(rest.get_offsets()) == 6


@pytest.mark.parametrize("window", [1, 2])
def test_the_event_study_equals_a_loop_over_movers(window):
    df = panel().sample(frac=0.9, random_state=0)  # with gaps, and in no order
    worker, firm, wage = (df[name].to_numpy() for name in ("worker", "firm", "wage"))
    others = [
        wage[(firm == f) & (worker != w)].mean()
        for w, f in df[["worker", "firm"]].drop_duplicates().to_numpy()
    ]
    df = df.merge(df[["worker", "firm"]].drop_duplicates().assign(others=others))
    df["quartile"] = pd.qcut(df["others"], 4, labels=False) + 1
    paths = []
    for _, career in df.groupby("worker"):
        career = career.set_index("year")
        for year in career.index:
            rows = career.reindex(range(year - window, year + window))
            firms = rows["firm"].to_numpy()
            if rows["wage"].notna().all() and (np.diff(firms) != 0).tolist() == [
                k == window - 1 for k in range(2 * window - 1)
            ]:
                paths.append([*rows["quartile"].iloc[[0, -1]], *rows["wage"]])
    expected = pd.DataFrame(paths).groupby([0, 1])
    found = nr.twfe(FORMULA, df, time="year").fit().event_study(window)
    np.testing.assert_allclose(found.drop(columns="moves"), expected.mean())
    np.testing.assert_array_equal(found["moves"], expected.size())


def test_the_event_study_plots_the_extreme_origins(ax):
    res = fit("robust")
    lines = {line.get_label(): line.get_ydata() for line in res.plot_event_study(ax=ax).lines}
    np.testing.assert_allclose(lines["Quartile 1 to 4"], res.event_study().loc[(1, 4)].iloc[:4])
    with pytest.raises(nr.InputError, match="No worker has 3 consecutive periods"):
        res.event_study(3)


def test_labelings_mark_the_estimate_and_say_what_they_hide(ax):
    res = fit("tukey")
    res.plot_labelings(draws=1000, ax=ax)
    assert ax.lines[0].get_xdata()[0] == res.params["interaction"]
    assert f"{1 - heights(ax) / 1000:.1%} lie beyond" in ax.get_xlabel()


def test_the_comparison_has_the_corrected_slope(ax):
    groups = (nr.twfe(FORMULA, rows).fit() for _, rows in panel().groupby(panel()["worker"] % 2))
    comparison = nr.compare_effects(*groups)
    line = comparison.plot(bins=1000, ax=ax).lines[1]
    np.testing.assert_allclose(line.get_ydata() / line.get_xdata(), comparison.slope)
    np.testing.assert_allclose(
        ax.collections[0].get_offsets(), comparison.effects.sort_values("a")[["a", "b"]]
    )


def test_widths_are_those_of_the_exact_and_first_order_variances(ax):
    network = fit("bare").network
    network.plot_widths(ax=ax)
    for line, variance in zip(ax.lines, (network.nodes["variance"], 1 / network.nodes["degree"])):
        np.testing.assert_allclose(line.get_xdata()[1:], 3.919928 * np.sort(variance) ** 0.5)


def test_each_estimate_of_the_interaction_has_its_set(ax):
    res = fit("tukey")
    res.plot_interaction(ax=ax)
    (lines, points), table = ax.collections, res.interaction_table(0.1)
    np.testing.assert_allclose(points.get_offsets()[:3, 0], table["estimate"])
    np.testing.assert_allclose(np.array(lines.get_segments())[:3, :, 0], table[["lower", "upper"]])
    assert ax.get_yticklabels()[3].get_text() == "random labels"
