"""Drop compiled code before there is too much of it.

On a CPU each kernel takes a few of the process's memory mappings, and a run some hundreds. Linux
allows 65,530 by default, and XLA crashes when they run out.
"""

import dataclasses
import gc
from pathlib import Path

import jax


@dataclasses.dataclass
class MemoryMaps:
    """Set `have_grown` when something is compiled. `floor` is what the last clearing left."""

    have_grown: bool = False
    floor: int = 0

    def clear_if_near_limit(self) -> None:
        """Clear JAX's caches if few mappings are left. Call it outside any trace.

        Whatever is dropped is compiled again when it is needed.
        """
        self.have_grown = False
        try:
            count, most = _count(), _most()
        except (OSError, ValueError):
            return
        if count > max(3 * most // 4, self.floor + most // 32):
            jax.clear_caches()
            gc.collect()
            self.floor = _count()


def _count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _most() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


MEMORY_MAPS = MemoryMaps()
