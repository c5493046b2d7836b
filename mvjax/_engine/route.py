"""Where a walk stops along the time grid."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mvjax._accuracy.tape import marks_of
from mvjax._base.checks import is_traced
from mvjax._base.loops import Checkpointed
from mvjax._base.sums import namespace
from mvjax._base.tangents import forbid_derivative
from mvjax._engine.grid import Grid, Place
from mvjax._engine.problem import Clock
from mvjax._noise.bits import Counter
from mvjax._noise.field import Instant
from mvjax._schemes.cloud import Fault


class Stop(NamedTuple):
    """A place to reach, and the `data` for the visit there.

    A stop with a `clock` of its own is reached on that clock, from its step 0.
    """

    place: Place
    data: Any = None
    clock: Clock | None = None


class Route(NamedTuple):
    """Stops in order of time. The first `visits` of them are visited, and the last is the end."""

    start: Place
    stops: Any  # A list of stops for the host, or for a scan one `Stop` of stacked arrays.
    visits: Any
    end_time: float
    origin: Counter  # The noise cell at which step 0 begins.
    replay: Checkpointed | None = None  # What reverse mode keeps between two stops.
    faults: Any = np.int32(0)  # What is wrong with the route itself, if jit hid it.
    marks: Any = None  # The steps after which the tape is written, if the walk leaves one.
    last: Place | None = None  # The end, if it is off the grid.

    def cell(self, step: Any, cells: Any) -> Counter:
        """The noise cell at which a step begins. On the host, `step` may exceed 32 bits."""
        if is_traced((self.origin, step, cells)):
            return self.origin.plus_product(step, cells)
        high, low = map(int, self.origin)
        return Counter.of((high << 32) + low + step * int(cells))

    def end_of_step(self, step: Any, cells: Any, dtype: np.dtype) -> Instant:
        """Where a step ends: with its last cell, or with the route."""
        if self.last is None:
            return Instant(cells)
        xp, is_last = namespace(step, cells, self.last), step == self.last.step
        cell = xp.where(is_last, self.last.cell, cells).astype(np.int32)
        return Instant(cell, xp.where(is_last, self.last.fraction, 0).astype(dtype))

    def marks_after(self, step: Any) -> Any:
        """The marks as they count from a step, in 32 bits."""
        if self.marks is None:
            return np.zeros(1, np.int32)
        return (self.marks - step).clip(0, 2**31 - 1).astype(np.int32)


def listed_route(grid: Grid, save_at: Any) -> tuple[np.ndarray, Route]:
    """The save times, and the route through them to t1, for the host."""
    ts, places = grid.save_times(save_at)
    stops = [Stop(place, t) for place, t in zip(places, ts.tolist(), strict=True)]
    if places[-1] != (last := grid.place(grid.t1)):
        stops.append(Stop(last, grid.t1))
    route = Route(grid.place(grid.t0), stops, len(ts), grid.t1, _origin(grid))
    return ts, route._replace(marks=marks_of(grid.steps), last=last if last.off_grid else None)


def stacked_route(grid: Grid, save_at: Any, dtype: np.dtype) -> tuple[Any, Route]:
    """The same for a scan, where `save_at` may be traced."""
    first, last = grid.place(grid.t0), grid.place(grid.t1)
    if last.step >= 2**31:
        raise ValueError(
            f"{last.step} steps are too many under jit, vmap or grad. Call solve directly, or "
            "continue from its result in runs of under 2^31 steps."
        )
    if is_traced(save_at):
        ts: Any = jnp.atleast_1d(jnp.asarray(save_at, jnp.result_type(float)))
        ts = forbid_derivative(ts, ts, "solve has no derivative with respect to save_at.")
        places, wrong = grid.traced_places(ts)
        places = Place(*(jnp.append(a, b) for a, b in zip(places, last, strict=True)))
        longest = last.step
    else:
        times, listed = listed_route(grid, save_at)
        places = Place(*map(np.array, zip(*(stop.place for stop in listed.stops), strict=True)))
        ts, wrong = times, False
        longest = int(np.diff(places.step, prepend=0).max())

    # Reverse mode holds `checkpoints` states for each save time, and `stride` states once.
    checkpoints = math.ceil(math.sqrt(max(longest, 1) / len(ts)))
    replay = Checkpointed(checkpoints, -(-max(longest, 1) // checkpoints))
    stops = Stop(
        for_scan(places, dtype, on_grid=not (is_traced(places) or np.any(places.off_grid))),
        jnp.resize(jnp.asarray(ts, None if is_traced(ts) else dtype), places.step.shape),
    )
    start, faults = for_scan(first, dtype, on_grid=not first.off_grid), Fault.SAVE_AT.where(wrong)
    route = Route(start, stops, len(ts), grid.t1, _origin(grid), replay, faults)
    end = for_scan(last, dtype, on_grid=False) if last.off_grid else None
    return ts, route._replace(marks=marks_of(grid.steps), last=end)


def _origin(grid: Grid) -> Counter:
    return Counter.of(grid.first_step * grid.cells)


def for_scan(place: Place, dtype: np.dtype, *, on_grid: bool) -> Place:
    """Places as a compiled loop takes them."""
    xp = jnp if is_traced(place) else np
    step = xp.asarray(place.step, np.int32)
    if on_grid:
        return Place(step)
    return Place(step, xp.asarray(place.cell, np.int32), xp.asarray(place.fraction, dtype))
