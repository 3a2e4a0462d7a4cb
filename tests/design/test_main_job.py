import pandas as pd
import pytest

import netreg as nr
from tests.support.panels import AKM, balanced
from tests.support.partitions import TABLES, agree


@pytest.mark.parametrize("table", ["pandas", "dask"])
@pytest.mark.parametrize("by", [True, "hours"])
def test_the_main_job_is_the_largest_in_each_period(table, by):
    df = pd.concat([balanced(), balanced(seed=1)[::3]], ignore_index=True)
    df = df.drop_duplicates(["worker", "firm", "year"]).assign(hours=lambda d: d["x"])
    main = df.loc[df.groupby(["worker", "year"])["y" if by is True else by].idxmax()]
    model = nr.network_robust(AKM, TABLES[table](df), time="year", main_job=by)
    assert model.sample.dropped["not the main job"] == len(df) - 480
    agree(
        model.fit().effects["firm"], nr.network_robust(AKM, main, time="year").fit().effects["firm"]
    )


def test_a_tie_goes_to_the_longer_job_and_never_to_an_id():
    df = pd.DataFrame({"worker": [0, 0, 0, 1, 1], "firm": list("abbab"), "year": [1, 1, 2, 1, 1]})
    sample = nr.twfe(AKM, df.assign(y=1.0), time="year", main_job=True).sample
    assert sample.mask.tolist() == [False, True, True, False, False]
    assert sample.dropped == {"not the main job": 1, "tied for the main job": 2}
    with pytest.raises(nr.InputError, match="needs time="):
        nr.twfe(AKM, df.assign(y=1.0), main_job=True)


@pytest.mark.filterwarnings("ignore:The outcome changes")
def test_baseball_has_moves_and_an_event_study_with_main_jobs():
    df, formula = nr.datasets.load_baseball(), "log_salary ~ fe(playerID) + fe(teamID)"
    with pytest.raises(nr.InputError, match="main_job=True"):
        nr.network_robust(formula, df, time="yearID")
    res = nr.network_robust(formula, df, time="yearID", main_job=True).fit()
    assert len(res.effects["teamID"]) == 35 and res.event_study()["moves"].sum() > 1000
