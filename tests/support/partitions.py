"""Spread a table over partitions, and compare what comes back."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def spread_out(df):
    """In the same order, over unequal partitions, some of them empty."""
    cuts = [0, 0, 1, len(df) // 5, len(df) // 2, len(df) // 2, len(df)]
    return dd.from_map(lambda k: df.iloc[cuts[k] : cuts[k + 1]], range(6), meta=df.iloc[:0])


def agree(first, second):
    options = {"rtol": 1e-8, "atol": 1e-10, "check_dtype": False, "check_index_type": False}
    if isinstance(second, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, **options)
    elif isinstance(second, pd.Series):
        pd.testing.assert_series_equal(first, second, check_names=False, **options)
    else:
        np.testing.assert_allclose(first, second, rtol=1e-8)


# The same table in each library.
TABLES = {
    "pandas": lambda df: df,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda df: dd.from_pandas(df, 3, sort=False),
}
