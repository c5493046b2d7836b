import math

import pytest
from support import small_run

from mvjax._base.cgroups import memory_limit
from mvjax._solver.frontend import memory

V1, V2, UNLIMITED = "memory.limit_in_bytes", "memory.max", 2**63 - 4096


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
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path) == limit


def test_a_run_above_it_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"there is 0\.1 GB"):
        small_run(n=10**8)
