"""Many save points in one compiled call, for a direct call whose saves lie close together."""

import functools

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.trees import bytes_in
from mvjax._compiler.runtime import filter_jit
from mvjax._solver.loop.grid import GridTime
from mvjax._solver.loop.integrator import Integrator, LoopState, SaveFn
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.scanning import FEWEST_POINTS, scan_save_points
from mvjax._solver.loop.schedule import SavePoint, SaveSchedule
from mvjax._solver.step import State

_WIDEST_GAP = 2**22  # In numbers times steps. Beyond it, a save from Python costs next to nothing.
_MOST_POINTS, _MOST_BYTES = 1024, 2**23  # In one call.


def is_worth_batching(integrator: Integrator) -> bool:
    """This goes by the run alone and not by the wall clock, so that a resumed run does the same."""
    problem, points = integrator.problem, integrator.schedule.points
    work = problem.layout.numbers * int(problem.clock.substeps) * points.time.at(-1).step
    fewest = max(FEWEST_POINTS, work / _WIDEST_GAP)
    return problem.layout.mesh is None and len(points.data) >= fewest


class BatchedSaves:
    """Each call is padded to `capacity` points, so that one program serves any `save_at`."""

    def __init__(self, integrator: Integrator, value: PyTree) -> None:
        """`value` has the shapes of what one point saves."""
        self.integrator = integrator
        self.capacity = min(max(_MOST_BYTES // max(bytes_in(value), 1), 1), _MOST_POINTS)
        self.on_grid = not integrator.schedule.points.time.off_grid.any()

    def __call__(self, loop: LoopState, points: SavePoint, saves: int) -> tuple[LoopState, PyTree]:
        """Reach the points, and save at the first few. The values are `(capacity, ...)`."""
        problem, schedule, here = self.integrator.problem, self.integrator.schedule, loop.time
        dtype, end = problem.layout.dtype, schedule.off_grid_end if problem.trackers else None

        def padded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.zeros(self.capacity - len(values), int)])

        # Steps count from here, so that they fit in 32 bits.
        steps, *within = map(padded, points.time)
        times = GridTime(steps - here.step, *within).as_arrays(dtype, on_grid=self.on_grid)
        if end is not None:
            end = end._replace(step=min(end.step - here.step, 2**31 - 1))
        rest = schedule._replace(
            start=here._replace(step=0).as_arrays(dtype, on_grid=not schedule.start.off_grid),
            points=SavePoint(times, padded(points.data).astype(dtype)),
            saves=np.int32(saves),
            origin=schedule.origin_of(here.step, problem.clock.substeps),
            sample_steps=schedule.sample_steps_from(here.step),
            off_grid_end=end and end.as_arrays(dtype, on_grid=False),
        )
        count, save_fn = np.int32(len(points.data)), self.integrator.save_fn
        reached, values = _scan(problem, loop.state, rest, count, save_fn)
        return reached._replace(time=self.integrator.paused_at(here, points.time.at(-1))), values


@functools.partial(filter_jit, donate=1)
def _scan(
    problem: Problem,
    state: State,
    schedule: SaveSchedule,
    count: ArrayLike,
    save_fn: SaveFn,
) -> tuple[LoopState, PyTree]:
    integrator = Integrator(problem, None, schedule, save_fn)
    return scan_save_points(integrator, state, count)
