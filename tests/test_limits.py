"""What the machine, the job and 32-bit codes allow."""

import io
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg import _cgroups, _memory
from netreg.design.rows._layout import Layout
from netreg.design.rows._terms import Term
from netreg.linalg.runtime import _threads
from tests.support.panels import AKM, balanced

VERSION_2 = {
    "self": "0::/slurm/job/step",
    "slurm/job/memory.max": "3000000000",
    "slurm/job/memory.current": "1500000000",
    "slurm/job/memory.stat": "anon 1\ninactive_file 500000000",
    "slurm/job/step/memory.max": "max",
    "slurm/job/step/cpu.max": "max 100000",
    "slurm/cpu.max": "50000 100000",
}
VERSION_1 = {
    "self": "4:memory:/job\n3:cpu,cpuacct:/job\n1:name=systemd:/other",
    "memory/job/memory.limit_in_bytes": "3000000000",
    "memory/job/memory.usage_in_bytes": "1000000000",
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_limits_of_a_nested_job_are_read(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_cgroups, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(_cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(_threads, "_quota", _cgroups.cpu_quota)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert _cgroups.memory_left() == 2e9 >= _memory.memory_limit()
    assert (_cgroups.cpu_quota(), _threads.thread_count()) == (0.5, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads a limit that only Linux enforces")
def test_a_ulimit_and_the_memory_in_use_count():
    code = """
import resource
from netreg._memory import memory_limit
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
print(memory_limit(), len(held := bytes(4 * 10**8)), memory_limit())
"""
    before, held, after = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    assert before < 1e9 and after == pytest.approx(before - held, rel=0.05)


@pytest.mark.parametrize(
    "term", ["C(worker // 2)", "i(worker, y)", "C(worker % 2000):C(worker // 2000)"]
)
def test_dummies_behind_an_expression_are_refused_in_time(term):
    df = pd.DataFrame({"worker": np.arange(1_000_000) // 2, "firm": 0, "y": 1.0})
    with pytest.raises(nr.TooLargeError, match="dummies needs about"):
        nr.twfe(f"y ~ {term} + fe(firm)", df)


def test_more_than_32_bits_of_rows_or_levels_are_refused():
    with pytest.raises(nr.TooLargeError, match=r"2,147,483,648 rows.*2\^31"):
        nr.twfe(AKM, pd.DataFrame(index=pd.RangeIndex(2**31)))
    codes = np.zeros(1, np.int32)
    terms = [Term(name, name, codes, pd.RangeIndex(n)) for name, n in (("a", 1), ("b", 2**31 - 1))]
    with pytest.raises(nr.TooLargeError, match="2,147,483,648 levels"):
        Layout(terms, None)


def test_a_file_that_claims_a_huge_array_is_refused(tmp_path):
    nr.twfe(AKM, balanced()).fit().save(tmp_path / "fit")
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            new.writestr(name, claim.getvalue() if name == "arrays/0.npy" else old.read(name))
    with pytest.raises(nr.InputError, match="damaged.*claims the shape"):
        nr.load(tmp_path / "bad")


def test_a_change_to_shared_kernel_code_renews_the_cache(tmp_path):
    shutil.copytree(
        Path(nr.__file__).parent, tmp_path / "netreg", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = """
from netreg.linalg.matrices import _grouping as g
g.group_count(g.np.zeros(1), 1)
print(sum(g._count_at.stats.cache_hits.values()))
"""

    def hits():
        return int(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))

    assert (hits(), hits()) == (0, 1)
    with open(tmp_path / "netreg" / "linalg" / "runtime" / "_lanes.py", "a") as file:
        file.write("# changed\n")
    assert hits() == 0
