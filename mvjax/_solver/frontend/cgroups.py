"""The memory limit that a container or a batch system has put on this process."""

import contextlib
import math
from pathlib import Path, PurePosixPath


def memory_limit(root: Path = Path("/")) -> float:
    """The limit in bytes: the lowest of the process's own group and those above it, in v1 or v2."""
    top = root / "sys/fs/cgroup"
    files = {"": (top, "memory.max"), "memory": (top / "memory", "memory.limit_in_bytes")}
    groups = dict.fromkeys(files, "/")
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    limits = [math.inf]
    for controller, (mount, name) in files.items():
        # A container may see its own group as the root, so a missing folder is no error.
        own = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((mount / folder / name).read_text()))
    return min(limits)
