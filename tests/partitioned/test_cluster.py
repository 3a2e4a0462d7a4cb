"""On a real cluster of two worker processes."""

import os
import pickle
import signal

import dask.dataframe as dd
import distributed
import pytest

import netreg as nr
from netreg.linalg.randomized import _projection
from tests.support.partitions import agree

pytestmark = pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
FORMULA = "wage ~ I((age - 40) ** 2) + C(year) + fe(worker) + fe(firm)"
RANDOM = {"algorithm": "projection", "draws": 96, "seed": 4}
LATER_TASKS = "_finish", "random_part", "sandwich"


@pytest.fixture
def client():
    """A new cluster for each test, since Dask does not always restart a killed worker."""
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def df():
    """Large enough for an iterative core."""
    df = nr.datasets.simulate_panel(12_000, 1_500, 4, move_rate=0.3, complementarity=0.2)
    return df.assign(w=1 + df["age"] % 3).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def parquet(df, tmp_path_factory):
    folder = tmp_path_factory.mktemp("panel")
    dd.from_pandas(df, 5).to_parquet(folder, write_index=False)
    return dd.read_parquet(folder)


def analyse(data):
    res = nr.twfe(FORMULA, data, weights="w").fit("cluster", {"groups": "firm"})
    return res, res.variance_components(**RANDOM)


@pytest.fixture(scope="module")
def in_memory(df):
    return analyse(df)


def check(found, expected):
    agree(found[0].params, expected[0].params)
    agree(found[0].bse, expected[0].bse)
    agree(found[1].table, expected[1].table)
    agree(found[1].mc_error, expected[1].mc_error)
    assert found[1].mc_error["var(firm)"] > 1e-6


def test_twfe_from_parquet_equals_the_fit_in_memory(client, parquet, in_memory):
    found = analyse(parquet)
    check(found, in_memory)
    agree(found[0].resid.compute().reset_index(drop=True), in_memory[0].resid)


@pytest.mark.simulation
def test_network_robust_and_tukey_equal_those_in_memory(client, parquet, df):
    robust = [nr.network_robust(FORMULA, d, time="year").fit(**RANDOM) for d in (parquet, df)]
    agree(*(res.conf_int(method="moments") for res in robust))
    agree(*(res.variance_components().table for res in robust))
    instruments = {"worker": "schooling", "firm": "size"}
    agree(*(nr.tukey(FORMULA, d, instruments=instruments).fit().bse for d in (parquet, df)))


def test_a_pandas_user_can_send_the_draws_to_the_cluster(client, df, in_memory, monkeypatch):
    res, expected = in_memory
    robust = nr.network_robust(FORMULA, df, time="year")
    here = robust.fit(**RANDOM).tau
    monkeypatch.setattr(_projection, "_add_edge_draws", None)  # here, and not in the workers
    components = res.variance_components(client=client, **RANDOM)
    assert components.table.equals(expected.table)
    assert pickle.loads(pickle.dumps(components)).table.equals(expected.table)
    with distributed.get_task_stream(client) as stream:
        agree(robust.fit(client=client, **RANDOM).tau, here)
    assert len(stream.data) >= RANDOM["draws"] // 16


class Killer(distributed.WorkerPlugin):
    """Ends the first worker that starts a task of this name, and leaves a mark."""

    def __init__(self, task, mark):
        self.task, self.mark = task, mark

    def transition(self, key, start, finish, **kwargs):
        if finish == "executing" and str(key).startswith(self.task):
            try:
                self.mark.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


@pytest.mark.parametrize(
    "task", ["_shard", *(pytest.param(task, marks=pytest.mark.simulation) for task in LATER_TASKS)]
)
def test_killing_a_worker_changes_nothing(client, parquet, in_memory, task, tmp_path):
    client.register_plugin(Killer(task, tmp_path / "killed"))
    check(analyse(parquet), in_memory)
    assert (tmp_path / "killed").exists()
