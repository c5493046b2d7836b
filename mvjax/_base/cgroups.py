"""The limits that a container or a batch system has put on this process, in cgroups v1 or v2."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def memory_limit(root: Path = Path("/")) -> float:
    """The limit in bytes."""
    limits = [math.inf]
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        for folder in _folders(root, controller):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def cpu_limit(root: Path = Path("/")) -> float:
    """How many cores' worth of time the process may use."""
    limits = [math.inf]
    for controller, names in ("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        for folder in _folders(root, controller):
            with contextlib.suppress(OSError, ValueError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                limits += [int(quota) / int(period)] * (int(quota) > 0)
    return min(limits)


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """The process's own group and those above it. The controller of v2 has no name.

    A container may see its own group as the root, so some of the folders may be missing.
    """
    group = "/"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = path if controller in controllers.split(",") else group
    own = PurePosixPath(group.lstrip("/"))
    return (root / "sys/fs/cgroup" / controller / folder for folder in (own, *own.parents))
