"""Where along the time grid a run saves."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.checks import is_traced
from mvjax._base.numerics import array_namespace
from mvjax._compiler.runtime import Checkpointed
from mvjax._solver.loop.grid import Grid, GridTime
from mvjax._solver.loop.problem import Clock
from mvjax._solver.monitors import sample_steps
from mvjax._solver.noise import Counter, Instant
from mvjax._solver.step import Fault


class SavePoint(NamedTuple):
    """A time to reach, and the `data` for the save function there.

    A point with a `clock` of its own is reached on that clock, from its step 0.
    """

    time: GridTime
    data: PyTree = None
    clock: Clock | None = None


class SaveSchedule(NamedTuple):
    """Save points in order of time. The first `saves` of them are saved, and the last is the end.

    Attributes:
        points: One `SavePoint` of stacked arrays, which for the host loop are NumPy's.
        origin: The substep of the noise grid at which step 0 begins.
        policy: Which states reverse mode keeps between two points.
        faults: What is wrong with the save times, if `jit` hid them from the usual checks.
        sample_steps: The steps after which the monitors' sample is taken, or None for no samples.
        off_grid_end: The end, if it lies inside a step.
        has_only_its_end: Whether the run's one point is at t1.
    """

    t0: float
    t1: float
    start: GridTime
    points: SavePoint
    saves: Any
    origin: Counter
    policy: Checkpointed | None = None
    faults: ArrayLike = np.int32(0)
    sample_steps: Any = None
    off_grid_end: GridTime | None = None
    has_only_its_end: bool = False

    def origin_of(self, step: Any, substeps: Any) -> Counter:
        """The substep at which a step begins. On the host, `step` may exceed 32 bits."""
        if is_traced((self.origin, step, substeps)):
            return self.origin.plus_product(step, substeps)
        high, low = map(int, self.origin)
        return Counter.of((high << 32) + low + step * int(substeps))

    def end_of_step(self, step: Any, substeps: Any, dtype: np.dtype) -> Instant:
        """Where a step ends: after its last substep, or where the run does."""
        if (end := self.off_grid_end) is None:
            return Instant(substeps)
        xp, is_last = array_namespace(step, substeps, end), step == end.step
        substep = xp.where(is_last, end.substep, substeps).astype(np.int32)
        return Instant(substep, xp.where(is_last, end.fraction, 0).astype(dtype))

    def sample_steps_from(self, step: Any) -> ArrayLike:
        """The `sample_steps`, counted from `step`, in 32 bits."""
        if self.sample_steps is None:
            return np.zeros(1, np.int32)
        return (self.sample_steps - step).clip(0, 2**31 - 1).astype(np.int32)


def host_schedule(grid: Grid, save_at: ArrayLike | None) -> tuple[np.ndarray, SaveSchedule]:
    """The checked save times, and the schedule through them to t1, for the host loop."""
    ts, times = grid.save_times(save_at)
    points = SavePoint(times, ts)
    if times.at(-1) != grid.end:
        points = jax.tree.map(np.append, points, SavePoint(grid.end, grid.t1))
    return ts, _schedule(grid, points, len(ts))


def scan_schedule(
    grid: Grid, save_at: ArrayLike | None, dtype: np.dtype
) -> tuple[Any, SaveSchedule]:
    """The save times and the schedule for a scan, in which `save_at` may be traced."""
    start, end = grid.start, grid.end
    if end.step >= 2**31:
        raise ValueError(
            f"{end.step} steps are too many under jit, vmap or grad. Call solve directly, or "
            "continue from its result in runs of under 2^31 steps."
        )
    if is_traced(save_at):
        ts: Any = jnp.atleast_1d(jnp.asarray(save_at, jnp.result_type(float)))
        ts = forbid_derivative(ts, ts, "solve has no derivative with respect to save_at.")
        times, are_wrong = grid.locate_traced(ts)
        times = GridTime(*(jnp.append(a, b) for a, b in zip(times, end, strict=True)))
        longest = end.step
    else:
        (ts, listed), are_wrong = host_schedule(grid, save_at), False
        times = listed.points.time
        longest = int(np.diff(times.step, prepend=0).max())

    points = SavePoint(
        times.as_arrays(dtype, on_grid=not (is_traced(times) or np.any(times.off_grid))),
        jnp.resize(jnp.asarray(ts, None if is_traced(ts) else dtype), times.step.shape),
    )
    # Reverse mode holds `checkpoints` states for each save time, and `stride` states once.
    checkpoints = math.ceil(math.sqrt(max(longest, 1) / len(ts)))
    return ts, _schedule(grid, points, len(ts))._replace(
        start=start.as_arrays(dtype, on_grid=not start.off_grid),
        policy=Checkpointed(checkpoints, stride=-(-max(longest, 1) // checkpoints)),
        faults=Fault.SAVE_AT.where(are_wrong),
        off_grid_end=end.as_arrays(dtype, on_grid=False) if end.off_grid else None,
    )


def _schedule(grid: Grid, points: SavePoint, saves: int) -> SaveSchedule:
    return SaveSchedule(
        grid.t0,
        grid.t1,
        grid.start,
        points,
        saves,
        origin=Counter.of(grid.first_step * grid.substeps),
        sample_steps=sample_steps(grid.steps),
        off_grid_end=grid.end if grid.end.off_grid else None,
        has_only_its_end=len(points.data) == 1,
    )
