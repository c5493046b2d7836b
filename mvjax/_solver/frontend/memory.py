"""Refuse a run that cannot fit in memory, before it starts."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mvjax._base.cgroups import memory_limit
from mvjax._base.trees import bytes_in
from mvjax._equation.model import Kept
from mvjax._solver.loop import Layout, Problem
from mvjax._solver.noise import BLOCK_LEVELS
from mvjax._solver.step import past_tracker_of


def _device_memory(layout: Layout, device: jax.Device) -> float:
    if isinstance(layout.mesh, Mesh):
        devices = [*layout.mesh.devices.flat]
    else:  # Under `jit`, a mesh may not say which devices it has.
        devices = [device] * (1 if layout.mesh is None else layout.mesh.size)
    local = (each for each in devices if each.process_index == jax.process_index())
    if limit := next((each.memory_stats() or {} for each in local), {}).get("bytes_limit"):
        return limit * len(devices)
    import psutil

    available = min(psutil.virtual_memory().total, memory_limit())
    return available * len({each.process_index for each in devices})


def check_memory(
    problem: Problem,
    device: jax.Device,
    save_at: Any,
    observed: Callable[[], Any] | None,
    adapts: bool,
) -> None:
    """Raise `MemoryError` if the run cannot fit. `observed()` gives an observer's shapes."""
    layout, past = problem.layout, past_tracker_of(problem.trackers)
    saves = len(save_at) if isinstance(save_at, list | tuple) else int(np.size(save_at))
    particles = layout.numbers * layout.dtype.itemsize
    each = particles if observed is None else 0
    if observed is not None and saves > 1:
        each = bytes_in(observed())
    slots = sum(n for kept, n in past.lengths.items() if kept != Kept.SUMMARIES) if past else 0
    working = (3 + adapts * (BLOCK_LEVELS + 2) + 2 * slots) * particles
    output = 2 * saves * each  # Stacking copies.
    if working + output < 2**28 or working + output - 2 * particles < (
        available := _device_memory(layout, device)
    ):
        return
    size = f"{math.prod(layout.leading) * layout.n:,} particles"
    if working >= available and slots:
        raise MemoryError(
            f"The last {slots:,} steps of {size} need about {working / 1e9:,.1f} GB of memory, but "
            f"there is {available / 1e9:.1f} GB. Lower n or max_delay, or raise dt."
        )
    if working >= available:
        raise MemoryError(
            f"{size} need about {working / 1e9:,.1f} GB of memory, but there is "
            f"{available / 1e9:.1f} GB. Lower n or replicas, or spread the run over more devices "
            "with mesh=."
        )
    raise MemoryError(
        f"Saving {size} at {saves:,} times needs about {output / 1e9:,.1f} GB of memory, but "
        f"there is {available / 1e9:.1f} GB. Shorten save_at, or save statistics with observe=."
    )
