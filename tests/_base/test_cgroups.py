import math
import os

import pytest
from support import small_run

from mvjax._base import threads
from mvjax._base.cgroups import cpu_limit, memory_limit
from mvjax._solver.frontend import memory

V1, V2, UNLIMITED = "memory.limit_in_bytes", "memory.max", 2**63 - 4096


def machine(root, own, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": own} if own else {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("4:memory:/docker/a1", {f"memory/{V1}": 700}, 700),
        ("4:cpu,memory:/slurm/job/step", {f"memory/slurm/job/{V1}": 500}, 500),
        ("4:memory:/a\n0::/a", {f"memory/{V1}": UNLIMITED, f"memory/a/{V1}": 300}, 300),
        ("0::/user/job", {f"user/{V2}": 900, f"user/job/{V2}": "max", f"other/{V2}": 1}, 900),
        (None, {V2: 800}, 800),
        (None, {}, math.inf),
    ],
)
def test_the_lowest_limit_above_the_process_counts(tmp_path, own, files, limit):
    assert memory_limit(machine(tmp_path, own, files)) == limit


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 2.5),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 50, "cpu/cpu.cfs_period_us": 100}, 0.5),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, math.inf),
        (None, {"cpu.max": ""}, math.inf),
    ],
)
def test_the_share_of_the_cores(tmp_path, own, files, limit):
    assert cpu_limit(machine(tmp_path, own, files)) == limit


@pytest.mark.parametrize(
    ("share", "asked", "cores"),
    [(9, "", 6), (2.5, "", 2), (0.5, "", 1), (9, "3,2", 3), (9, "x", 6)],
)
def test_no_more_cores_are_taken_than_are_given(monkeypatch, share, asked, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(threads, "cpu_limit", lambda: share)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads.available_cores() == cores


def test_a_run_above_it_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"there is 0\.1 GB"):
        small_run(n=10**8)
