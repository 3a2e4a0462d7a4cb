import datetime
import decimal
import io
import json
import multiprocessing
import pickle
import uuid
import zipfile
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from tests.support.fits import FORMULA, KINDS, fit, panel
from tests.support.panels import AKM, ragged

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version1.netreg"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.netreg"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, changes):
    content = members(path) | changes
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_loaded_is_what_was_saved(kind, path):
    res = fit(kind)
    components = res.variance_components() if hasattr(res, "variance_components") else None
    res.save(path)
    loaded = nr.load(path)
    assert loaded.summary().as_latex() == res.summary().as_latex()
    assert str(nr.summary_col(loaded)) == str(nr.summary_col(res))
    pd.testing.assert_frame_equal(loaded.conf_int(0.2), res.conf_int(0.2), check_exact=True)
    assert (loaded.nobs, loaded.sample.dropped) == (res.nobs, res.sample.dropped)
    assert list(loaded.effects) == list(res.effects)
    for name, effects in res.effects.items():
        pd.testing.assert_series_equal(loaded.effects[name], effects, check_exact=True)
    if components is not None:
        pd.testing.assert_frame_equal(
            loaded.variance_components().table, components.table, check_exact=True
        )
    loaded.save(path)
    assert str(nr.load(path).summary()) == str(res.summary())


def test_decompositions_come_back_by_their_options_with_their_inference(path):
    res = fit("twfe")
    by_row = res.variance_components(
        leave_out="observation", algorithm="projection", seed=np.int64(3)
    )
    table = str(res.variance_components().summary(inference=True))
    network = str(res.network.summary())
    res.save(path)
    loaded = nr.load(path)
    assert str(loaded.variance_components(leave_out="match").summary(inference=True)) == table
    assert str(loaded.network.summary()) == network
    again = loaded.variance_components(leave_out="observation", algorithm="projection", seed=3)
    assert str(again) == str(by_row) and len(loaded.decompositions) == 2
    assert loaded.f_test("I(age ** 2) = 0").pvalue == res.f_test("I(age ** 2) = 0").pvalue
    with pytest.raises(nr.InputError, match="not computed before"):
        again.conf_int()
    with pytest.raises(nr.InputError, match=r"no such decomposition.*leave_out='observation'"):
        loaded.variance_components(leave_out="observation")


IDS = {
    "text": "公司 {}".format,
    "huge": lambda k: 2**70 + k,
    "unsigned": lambda k: np.uint64(2**63 + k),
    "float": lambda k: k + 0.5,
    "mixed": lambda k: k if k % 2 else f"f{k}",
    "tuple": lambda k: (k, "a"),
    "bytes": lambda k: bytes([k, 255]),
    "decimal": lambda k: decimal.Decimal(k) / 10,
    "uuid": lambda k: uuid.UUID(int=k),
    "date": lambda k: datetime.date(2000, 1, k + 1),
    "timestamp": lambda k: pd.Timestamp(2000, 1, k + 1),
    "zoned": lambda k: pd.Timestamp(2000, 1, k + 1).tz_localize("Europe/Rome"),
    "period": lambda k: pd.Period("2000Q1") + k,
    "duration": lambda k: pd.Timedelta(days=k),
    "interval": lambda k: pd.Interval(k, k + 1),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_keep_their_values(kind, path):
    df = ragged(0)
    df["firm"] = [IDS[kind](k) for k in df["firm"]]
    res = nr.twfe("y ~ fe(firm) + fe(firm:occupation):x", df).fit()
    res.save(path)
    for name, effects in nr.load(path).effects.items():
        assert effects.index.tolist() == res.effects[name].index.tolist()
        assert effects.index.names == res.effects[name].index.names


def test_the_file_holds_nothing_of_the_size_of_the_rows_or_of_effects_left_out(path):
    res = fit("twfe")
    res.variance_components().summary(inference=True)
    res.save(path, effects=["firm"])
    content = members(path)
    assert len(content.pop("manifest.json")) < 15_000
    assert max(np.load(io.BytesIO(data)).size for data in content.values()) == 12
    assert not hasattr(nr.load(path).sample, "mask") and not hasattr(nr.load(path), "resid")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    fit("bare").save(path)
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit("twfe").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(nr.InputError, match="its folder does not exist"):
        fit("twfe").save(path.parent / "no" / "fit")


def test_damage_is_an_error_or_harmless_but_never_a_wrong_number(path):
    res = fit("twfe")
    res.save(path)
    whole, refused = path.read_bytes(), 0
    flipped = (
        whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :] for at in range(0, len(whole), 53)
    )
    for data in (b"", whole[:-30], whole[100:], pickle.dumps(1), *flipped):
        path.write_bytes(data)
        try:
            loaded = nr.load(path)
        except nr.InputError as error:
            refused += "is damaged" in str(error)
        else:
            assert loaded.bse.equals(res.bse) and loaded.effects["worker"].equals(
                res.effects["worker"]
            )
    assert refused > 100


def test_a_pickle_inside_the_file_is_not_run(path):
    fit("twfe").save(path)
    array = io.BytesIO()
    np.save(array, np.array([{}], object))
    rewrite(path, {"arrays/0.npy": array.getvalue()})
    with pytest.raises(nr.InputError, match="is damaged.*allow_pickle"):
        nr.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    fit("bare").save(path)
    manifest = json.loads(members(path)["manifest.json"]) | {"version": 99, "netreg": "7.0"}
    rewrite(path, {"manifest.json": json.dumps(manifest)})
    with pytest.raises(nr.InputError, match="version 99, from netreg 7.0.*upgrade"):
        nr.load(path)


def test_a_version_1_file_opens_whole():
    """The fixture is never written again. It is this fit, with its inference and its network."""
    df = ragged(0, workers=120).assign(firm=lambda df: df["firm"].map("é{}".format))
    res = nr.twfe("y ~ x + fe(worker) + fe(firm)", df).fit("cluster", {"groups": "firm"})
    loaded = nr.load(VERSION_1)
    np.testing.assert_allclose([loaded.params, loaded.pvalues], [res.params, res.pvalues])
    for name in ("worker", "firm"):
        assert loaded.effects[name].to_dict() == pytest.approx(res.effects[name].to_dict())
    components = loaded.variance_components()
    np.testing.assert_allclose(components.table, res.variance_components().table)
    assert (components.bse > 0).all()
    assert "95% interval, q = 1" in str(components.summary(inference=True))
    assert "clustered by firm (6)" in str(loaded.summary())
    assert "Verdict" in str(loaded.network.summary())
    assert "Variance of firm effects" in str(nr.summary_col(loaded))


@pytest.mark.parametrize("kind", KINDS)
def test_results_pickle_with_what_they_have_computed(kind):
    res = fit(kind)
    if kind in ("twfe", "robust"):
        res.conf_int(method="shock_robust"), res.network.summary()
    if kind == "twfe":
        components = res.variance_components(algorithm="projection")
        errors = components.bse
        copied = pickle.loads(pickle.dumps(components))
        assert copied.bse.equals(errors) and copied.conf_int(q=1).equals(components.conf_int(q=1))
    copied = pickle.loads(pickle.dumps(res))
    assert str(copied.summary()) == str(res.summary())
    if hasattr(res, "predict"):
        pd.testing.assert_series_equal(copied.predict(panel()[:20]), res.predict(panel()[:20]))


def test_models_fit_in_a_process_pool():
    models = [nr.twfe(FORMULA, panel()), nr.twfe(AKM, ragged(0))]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for model, res in zip(models, pool.map(methodcaller("fit"), models)):
            assert res.variance_components().table.equals(model.fit().variance_components().table)


@pytest.mark.parametrize(
    "zone",
    [
        "America/Port-au-Prince",
        "Etc/GMT+5",
        "dateutil/Asia/Tokyo",
        datetime.timezone(datetime.timedelta(hours=-3.5)),
    ],
)
def test_ids_come_back_in_their_time_zone(zone, path):
    df = ragged(0)
    df["firm"] = pd.to_datetime(df["firm"], unit="D").dt.tz_localize(zone)
    res = nr.twfe(AKM, df).fit()
    res.save(path)
    assert list(map(str, nr.load(path).effects["firm"].index)) == list(
        map(str, res.effects["firm"].index)
    )
