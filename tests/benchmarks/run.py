"""Time netreg beside each peer that is installed.

    python -m tests.benchmarks.run region:projection region:exact hard:fit

Each case is DESIGN:JOB, from designs.py and jobs.py; "hard" and "held_back" stand for groups of
designs. Every measurement has a fresh process, which warms up on a small panel, makes the data
and then starts the clock. Peak memory is that process's, data included. It needs Linux.
The error is the largest distance of a figure from netreg's: its exact one, where that was run too.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from tests.benchmarks import designs
from tests.benchmarks.jobs import JOBS, prepared

GROUPS = {"hard": designs.HARD, "held_back": designs.HELD_BACK}


def peak_gigabytes():
    with suppress(OSError):
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return float("nan")


def reset_peak():
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def measure(design, job, package, seed, limit):
    warnings.simplefilter("ignore")
    function = JOBS[job][package]
    warm_up = designs.ECONOMIES["small"] if package == "netreg" else (4_000, 100, 2, 0.3, 1, 0)
    with suppress(ValueError):  # pytwoway's mixture compiles, and then fails on so small a panel
        function(prepared(job, designs.economy(*warm_up)), 0)
    if package == "netreg" and job in ("fit", "projection", "exact"):
        for other in (designs.grid(100), designs.table(420)):  # these compile the other solvers
            function(other, 0)
    df = prepared(job, designs.DESIGNS[design]())
    reset_peak()
    signal.alarm(int(limit))
    start = time.perf_counter()
    figures = function(df, int(seed))
    seconds = time.perf_counter() - start
    print(
        json.dumps(
            {"seconds": seconds, "peak": peak_gigabytes(), "figures": list(map(float, figures))}
        )
    )


def launch(python, design, job, package, seed, limit):
    command = [
        python,
        "-m",
        "tests.benchmarks.run",
        "--measure",
        design,
        job,
        package,
        str(seed),
        str(limit),
    ]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        # In a folder of its own, because pytwoway writes logs where it runs.
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
            process = subprocess.Popen(
                command, stdout=out, stderr=errors, cwd=folder, env=environment
            )
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = code = os.waitstatus_to_exitcode(status)
        out.seek(0), errors.seek(0)
        if code == 0:
            return json.loads(out.readlines()[-1])
        if code == -signal.SIGALRM:
            return {"failure": f"over {limit}", "peak": f"{usage.ru_maxrss * 1024 / 1e9:.2f}"}
        return {"failure": (errors.read().strip().splitlines() or [f"exit {code}"])[-1][:100]}


def is_installed(python, package):
    probe = f"import importlib.util, sys; sys.exit(importlib.util.find_spec({package!r}) is None)"
    return subprocess.run([python, "-c", probe]).returncode == 0


def run_case(design, job, pythons, options, exact):
    ours = None
    for package in (name for name in JOBS[job] if name in pythons):
        runs = [
            launch(pythons[package], design, job, package, s, options.limit)
            for s in range(options.seeds)
        ]
        if failed := [run for run in runs if "failure" in run]:
            cells = [design, job, package, failed[0]["failure"], "", failed[0].get("peak", ""), ""]
            print(f"| {' | '.join(cells)} |", flush=True)
            continue
        seconds, figures = (
            np.median([run["seconds"] for run in runs]),
            np.array([run["figures"] for run in runs]),
        )
        ours = seconds if package == "netreg" else ours
        if package == "netreg" and job in ("exact", "fit", "paper_fit", "paper"):
            exact[design, job] = figures[0]
        truth = exact.get((design, "exact" if job == "projection" else job))
        errors = (
            None
            if truth is None
            else np.abs(figures - truth)[:, : {"fit": 1, "paper_fit": 2}.get(job)]
        )
        error = (
            ""
            if errors is None or not errors.any()
            else f"{np.sqrt((errors**2).mean(axis=0)).max():.1e}"
        )
        if job in ("mixture", "CRE"):  # which have no exact value, so the figures stand instead
            error = ", ".join(f"{value:.5f}" for value in figures.mean(axis=0))
        ratio = f"{seconds / ours:.1f}" if ours and package != "netreg" else ""
        peak = max(run["peak"] for run in runs)
        print(
            f"| {design} | {job} | {package} | {seconds:.2f} | {ratio} | {peak:.2f} | {error} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="*", default=["small:exact", "small:projection", "small:fit"]
    )
    parser.add_argument("--only", nargs="+", help="the packages to run")
    parser.add_argument(
        "--seeds", type=int, default=1, help="runs; the error is their root mean square"
    )
    parser.add_argument(
        "--limit", type=int, default=1800, help="seconds after which a run is stopped"
    )
    parser.add_argument("--peers", default=sys.executable, help="a Python with the other peers")
    parser.add_argument(
        "--pytwoway", default=sys.executable, help="a Python with pytwoway and numpy < 2"
    )
    parser.add_argument("--measure", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(*options.measure)
    pythons = {"netreg": sys.executable, "pytwoway": options.pytwoway}
    pythons |= dict.fromkeys(["xhdfe", "pyfixest", "fereg", "hdfe_stream"], options.peers)
    pythons = {
        p: py for p, py in pythons.items() if p in (options.only or [p]) and is_installed(py, p)
    }
    print(f"{os.cpu_count()} cores; packages: {', '.join(pythons)}\n")
    print(
        "| design | job | package | seconds | × netreg | peak GB | error "
        "|\n|---|---|---|--:|--:|--:|--:|"
    )
    exact = {}
    for case in options.cases:
        design, job = case.split(":")
        for name in GROUPS.get(design, [design]):
            run_case(name, job, pythons, options, exact)
    return None


if __name__ == "__main__":
    main()
