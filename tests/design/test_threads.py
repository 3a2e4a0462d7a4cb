"""Formulas are read in many threads at once, as they are on Dask."""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import netreg as nr
from tests.support.panels import ragged


@pytest.fixture
def switching_within_the_parser():
    """Collections of garbage are frequent there, and each lets another thread run."""

    def give_way(phase, info):
        if sys._getframe(1).f_code.co_name == "parse":
            time.sleep(1e-3)

    thresholds = gc.get_threshold()
    gc.callbacks.append(give_way)
    gc.set_threshold(5, 10**6, 10**6)
    yield
    gc.set_threshold(*thresholds)
    gc.callbacks.remove(give_way)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_threads_that_parse_at_once_each_get_their_columns(engine, request):
    df = ragged(1, workers=40, firms=6)

    def column(k):
        formula = f"y ~ I(center(x + {k}) * (z + {k})) + fe(worker) + fe(firm)"
        return nr.twfe(formula, df, sample="all", engine=engine).exog[:, 0]

    column(-1)
    request.getfixturevalue("switching_within_the_parser")
    with ThreadPoolExecutor(4) as pool:
        for k, found in enumerate(pool.map(column, range(16))):
            np.testing.assert_allclose(found, (df["x"] - df["x"].mean()) * (df["z"] + k), atol=1e-9)
