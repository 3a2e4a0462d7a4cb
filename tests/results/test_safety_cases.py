"""Disclosure, saved files, and failures of the machine."""

import contextlib
import copy
import gc
import os
import pickle
import subprocess
import sys
import textwrap
import tracemalloc
import zipfile

import numpy as np
import pytest

import netreg as nr
from tests.support.cases import unless_flagged

F = "wage ~ fe(worker) + fe(firm)"
pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")


@pytest.fixture
def df():
    df = nr.datasets.simulate_panel(400, 20, 4, move_rate=0.3)
    return df.assign(firm_name="Acme" + df["firm"].astype(str), region=df["firm"] % 3)


@pytest.fixture
def res(df):
    return nr.twfe(F, df, time="year").fit()


def run(code, **env):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | env,
        capture_output=True,
        text=True,
        timeout=170,
    )


def test_years_are_not_counted_as_firms(df):
    """The industry is one firm. Nothing tells netreg which column has the firms."""
    df["industry"] = 1.0 * (df["firm"] == df["firm"].value_counts().index[0])
    fit = nr.twfe("wage ~ industry + fe(worker) + fe(year)", df).fit()
    shown = unless_flagged(lambda: fit.summary(disclosure=True).as_frame())
    assert shown is None or shown.loc["industry", "coef"] == "(D)"


def test_one_person_is_masked_without_worker_effects(df):
    df["ceo"] = 1.0 * (df["worker"] == 0)
    fit = nr.twfe("wage ~ ceo + fe(year)", df).fit()
    shown = unless_flagged(lambda: fit.summary(disclosure=True).as_frame())
    assert shown is None or shown.loc["ceo", "coef"] == "(D)"


def test_named_ids_are_counted(df):
    df["industry"] = 1.0 * (df["firm"] == df["firm"].value_counts().index[0])
    fit = nr.twfe("wage ~ industry + I(age**2) + fe(worker) + fe(year)", df).fit()
    shown = fit.summary(disclosure=nr.Disclosure(worker_id="worker", firm_id="firm")).as_frame()
    assert list(shown["coef"] == "(D)") == [True, False]


def test_gelbach_masks_what_the_fit_masks(df):
    df["ceo"] = 1.0 * ((df["worker"] == df["worker"].iloc[0]) & (df["year"] >= 2002))
    full = nr.twfe("wage ~ ceo + fe(worker) + fe(firm)", df).fit()
    assert full.summary(disclosure=True).as_frame().loc["ceo", "coef"] == "(D)"
    shown = nr.gelbach("wage ~ ceo", full).summary(disclosure=True).as_frame()
    assert shown.loc["full", "estimate"] == "(D)"


def test_intercept_does_not_give_back_a_masked_firm(df):
    df["one"] = 1.0 * (df["firm"] == df["firm"].value_counts().index[0])
    shown = nr.twfe(F, df).fit().project("firm", "one").summary(disclosure=True).as_frame()
    assert shown.loc["one", "coef"] == "(D)"
    # Effects have mean zero, so the firm's is -Intercept * (1 - share) / share.
    assert shown.loc["Intercept", "coef"] == "(D)"


def test_effects_false_saves_no_table_by_firm(res, tmp_path):
    res.components_by("firm_name")
    res.save(tmp_path / "f.netreg", effects=False)
    assert "Acme" not in zipfile.ZipFile(tmp_path / "f.netreg").read("manifest.json").decode()


def test_two_groupings_are_both_saved(df, res, tmp_path):
    res.components_by(df["age"] > 30), res.components_by(df["age"] > 50)
    res.save(tmp_path / "f.netreg")
    assert len(nr.load(tmp_path / "f.netreg").analyses) == 2


def test_between_within_is_saved_with_the_fit(res, tmp_path):
    res.between_within()
    res.save(tmp_path / "f.netreg")
    loaded = nr.load(tmp_path / "f.netreg")
    assert len(loaded.analyses) + len(loaded.decompositions) == 1


def _numbers(path):
    with zipfile.ZipFile(path) as z:
        arrays = [np.load(z.open(n)) for n in z.namelist() if n.endswith(".npy")]
    return np.concatenate([a.ravel() for a in arrays if a.dtype.kind == "f"])


def test_mixture_is_saved_whole(df, tmp_path):
    fit = nr.GroupedBLM.from_formula(F, df, time="year", classes=2, types=2).fit(starts=1)
    fit.save(tmp_path / "f.netreg")
    assert np.isin(fit.means, _numbers(tmp_path / "f.netreg")).all()


def test_sorkin_is_saved_with_its_errors(df, tmp_path):
    fit = nr.Sorkin.from_formula("fe(worker) + fe(firm)", df, time="year").fit()
    errors = fit.effect_table()["std err"]
    fit.save(tmp_path / "f.netreg")
    assert np.isin(errors, _numbers(tmp_path / "f.netreg")).all()


@pytest.mark.parametrize("clone", [pickle.dumps, copy.deepcopy])
def test_sorkin_pickles(df, clone):
    fit = nr.Sorkin.from_formula("fe(worker) + fe(firm)", df, time="year").fit()
    fit.effect_table()
    clone(fit)


def test_disclosed_file_has_every_table_of_the_summary(res, tmp_path):
    found = res.attrition([0.5, 1.0], 2)
    found.save(tmp_path / "f.netreg", disclosure=True)
    shown, loaded = str(found.summary(disclosure=True)), str(nr.load(tmp_path / "f.netreg"))
    for title in ("Variance of firm effects", "Variance of worker effects", "Counts behind"):
        assert title in shown
        assert title in loaded


def test_dropped_analyses_do_not_hold_the_rows():
    df = nr.datasets.simulate_panel(4000, 60, 5)
    res = nr.twfe(F, df, time="year").fit()
    res.components_by(df["schooling"] > 12)
    tracemalloc.start()
    for seed in range(1, 6):
        res.components_by(df["schooling"] > 12, seed=seed)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 200 * len(df)


def test_classify_in_threads_restores_blas():
    done = run(
        """
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        import netreg as nr
        df, f = nr.datasets.simulate_panel(400, 20), "wage ~ fe(worker) + fe(firm)"
        blas = lambda: [i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"]
        nr.classify(f, df, k=3)
        before = blas()
        for _ in range(5):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(lambda i: nr.classify(f, df, k=3, seed=i), range(8)))
            assert blas() == before, (before, blas())
    """,
        OPENBLAS_NUM_THREADS="2",
    )
    assert done.returncode == 0, done.stderr[-200:]


KERNEL = """
import netreg as nr
df = nr.datasets.simulate_panel(100, 5)
{}
nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
"""
# Under this limit Python would cut its own bytecode short, and break the imports of later tests.
FULL = """
import resource, signal, sys
sys.dont_write_bytecode = True
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


def test_kernels_run_when_the_cache_cannot_be_written(tmp_path):
    done = run(KERNEL.format(FULL), NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr[-200:]


def test_kernels_run_when_the_cache_is_damaged(tmp_path):
    run(KERNEL.format(""), NUMBA_CACHE_DIR=str(tmp_path))
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    done = run(KERNEL.format(""), NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr[-200:]


def test_disabled_jit_works_or_says_why():
    done = run(KERNEL.format(""), NUMBA_DISABLE_JIT="1")
    assert done.returncode == 0 or "NUMBA_DISABLE_JIT" in done.stderr, done.stderr[-200:]


@pytest.mark.parametrize("method", ["to_excel", "to_word"])
def test_failed_export_leaves_the_old_file(res, tmp_path, method, monkeypatch):
    import signal

    resource = pytest.importorskip("resource")
    write, path = getattr(res.summary(), method), tmp_path / "table"
    write(path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # as in FULL
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) * 9 // 10, limits[1]))
    try:
        with pytest.raises(OSError):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == old


def test_latex_has_no_control_characters(res):
    assert "\x01" not in res.summary(labels={"firm": "a\x01b"}).as_latex()


@pytest.mark.parametrize(
    "call",
    [
        lambda df, res: res.plot_residuals(10**6),
        lambda df, res: nr.classify(F, df, k=3, seed=2**32),
    ],
    ids=["bins", "seed"],
)
def test_large_arguments_work_or_get_our_error(df, res, call):
    with contextlib.suppress(nr.NetregError):
        assert call(df, res) is not None


def test_a_billion_draws_are_refused():
    done = run("""
        import resource, netreg as nr
        df = nr.datasets.simulate_panel(400, 20, 4, move_rate=0.3)
        res = nr.twfe("wage ~ fe(worker) + fe(firm)", df).fit()
        res.variance_components(algorithm="projection")
        used = int(sum(resource.getrusage(0)[:2])) + 4
        resource.setrlimit(resource.RLIMIT_CPU, (used, used))
        try:
            res.variance_components(algorithm="projection", draws=10**9)
        except nr.InputError:
            pass
    """)
    assert done.returncode == 0
