"""Time jobs in units of another job, which is run alternately with them.

    python -m tests.benchmarks.units region standard_errors shrink region_x10:projection

The unit is the fit and projection of the panel, unless `--unit` names another job.

A job is on the unit's design unless it names its own. Times are medians of the rounds, and a
job's unit is the median of the runs just before it. Memory is the largest peak, data included.
"""

import argparse
import gc
import time
import warnings

import numpy as np

from tests.benchmarks import designs
from tests.benchmarks.jobs import JOBS, prepared
from tests.benchmarks.run import peak_gigabytes, reset_peak


def timed(job, df):
    df = prepared(job, df)
    gc.collect()
    reset_peak()
    start = time.perf_counter()
    JOBS[job]["netreg"](df, 0)
    return time.perf_counter() - start, peak_gigabytes()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("design")
    parser.add_argument("jobs", nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--unit", default="projection")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    df, medium = (
        designs.DESIGNS[options.design](),
        designs.economy(250_000, 25_000, 2, 0.21, 10, 0.1),
    )
    timed(options.unit, medium)
    print("| job | seconds | unit | units | by round | peak GB |\n|---|--:|--:|--:|---|--:|")
    for case in options.jobs:
        design, _, job = case.rpartition(":")
        own = designs.DESIGNS[design]() if design else df
        timed(job, designs.DESIGNS["small"]())
        runs = [(timed(options.unit, df)[0], *timed(job, own)) for _ in range(options.rounds)]
        (unit, seconds, _), peak = np.median(runs, axis=0), max(run[2] for run in runs)
        ratios = ", ".join(f"{run[1] / run[0]:.2f}" for run in runs)
        cells = [
            case,
            f"{seconds:.1f}",
            f"{unit:.1f}",
            f"{seconds / unit:.2f}",
            ratios,
            f"{peak:.2f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
