"""Time the paper's decomposition of Parquet files on a local Dask cluster, and in memory.

    python -m tests.benchmarks.cluster nation
    python -m tests.benchmarks.cluster long --stretch 1 2 4

The cluster has two workers of one thread and 3 GB each. The client's peak memory includes the
scheduler, which runs in its process. A stretch of k turns each year into k years at the same
firm, which adds rows and no moves. The clock includes reading the files.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import netreg as nr
from tests.benchmarks import designs
from tests.benchmarks.jobs import PAPER, with_age
from tests.benchmarks.run import peak_gigabytes

ROWS_IN_A_FILE = 1_000_000
COLUMNS = ["worker", "firm", "year", "age", "y"]


def decomposition(df):
    vc = nr.twfe(PAPER, df).fit("cluster", {"groups": "firm"}).variance_components()
    return vc.table["leave_out"].iloc[:3]


def write(design, stretch, folder):
    """Files in the order of years, so that every worker is split over many of them."""
    df, rng = with_age(designs.DESIGNS[design]())[COLUMNS], np.random.default_rng(0)
    for year, rows in df.groupby("year"):
        for copy in range(stretch):
            noise = rng.normal(0, 0.1, len(rows)) if copy else 0.0
            more = rows.assign(year=year * stretch + copy, y=rows["y"] + noise)
            for start in range(0, len(rows), ROWS_IN_A_FILE):
                name = Path(folder) / f"{year}-{copy}-{start:010d}.parquet"
                more.iloc[start : start + ROWS_IN_A_FILE].to_parquet(name, index=False)
    return len(df) * stretch


def timed(read):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    figures = decomposition(read())
    return time.perf_counter() - start, peak_gigabytes(), np.array(figures)


def in_memory(folder):
    decomposition(with_age(designs.DESIGNS["small"]()))
    return (*timed(lambda: pd.read_parquet(folder)), "")


def on_cluster(folder):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "memory_limit": "3GB", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster) as client:
        decomposition(dd.from_pandas(with_age(designs.DESIGNS["small"]()), 4))
        workers = set(client.nthreads())
        found = timed(lambda: dd.read_parquet(folder))
        peak = f"{max(client.run(peak_gigabytes).values()):.2f}"
        return (*found, peak + " (restarted)" * (set(client.nthreads()) != workers))


def in_a_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("design", choices=designs.ECONOMIES)
    parser.add_argument("--stretch", nargs="+", type=int, default=[1])
    options = parser.parse_args()
    print("| rows | where | seconds | client's peak GB | a worker's peak GB | relative gap |")
    print("|--:|---|--:|--:|--:|--:|")
    for stretch in options.stretch:
        with tempfile.TemporaryDirectory() as folder:
            rows, first = in_a_fresh_process(write, options.design, stretch, folder), None
            for where, run in (("in memory", in_memory), ("Dask", on_cluster)):
                seconds, peak, figures, workers = in_a_fresh_process(run, folder)
                gap = "" if first is None else f"{np.abs(figures / first - 1).max():.0e}"
                print(
                    f"| {rows:,} | {where} | {seconds:.0f} | {peak:.2f} | {workers} | {gap} |",
                    flush=True,
                )
                first = figures


if __name__ == "__main__":
    main()
