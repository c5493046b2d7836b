"""How a run gets from one save point to the next.

Each method of `Integrator` is written once, for Python numbers and for traced ones alike.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._compiler.runtime import at_top_level
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.measure import NOTHING, Carried
from mvjax._solver.loop.adaptive import is_adaptive
from mvjax._solver.loop.grid import GridTime
from mvjax._solver.loop.initial_state import initial_state, on_new_clock
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.schedule import SavePoint, SaveSchedule
from mvjax._solver.loop.status import Status, status_of
from mvjax._solver.loop.steps import take_partial_step, take_steps
from mvjax._solver.loop.uneven_steps import advance_to, look_ahead_to, ticks_at
from mvjax._solver.noise import Counter, Instant
from mvjax._solver.step import State

# (problem, state, the save point's data) -> (the state to go on from, the value to save)
SaveFn = Callable[[Problem, State, PyTree], tuple[State, PyTree]]


class LoopState(NamedTuple):
    """Where a run is. `state` is at `time`, which is t0 or the start of a step.

    A save point inside a step is reached by a look `ahead`, which the run does not go on from. So
    the save times leave the path as it is. An adaptive run's `state` is at the start of the step
    that holds `time`, and looks ahead only as it saves.
    """

    time: GridTime
    state: State
    ahead: State | None = None

    @property
    def latest(self) -> State:
        """The state at the last save point."""
        return self.state if self.ahead is None else self.ahead


class LoopResult(NamedTuple):
    """The state at t1, and the `saved` values, each `([R,] saves, ...)`."""

    state: State
    saved: PyTree
    status: Status


class Integrator(NamedTuple):
    """One run, from `x0`: a law whose trace key is `x0_key`, or particles and what they carry.

    It may also be the `State` in which another run of the problem has ended, which is used up.
    """

    problem: Problem
    x0: PyTree
    schedule: SaveSchedule
    save_fn: SaveFn
    x0_key: TraceKey = TraceKey()
    carried: Carried = NOTHING

    def start(self) -> LoopState:
        if isinstance(self.x0, State):
            return LoopState(self.schedule.start, on_new_clock(self.problem, self.x0))
        schedule, has_samples = self.schedule, self.schedule.sample_steps is not None
        problem = self.problem
        at = schedule.start.instant(problem.layout.dtype) if problem.info.delays else Instant()
        given = self.x0, self.x0_key, schedule.t0, at, self.carried
        return LoopState(schedule.start, initial_state(problem, *given, has_samples))

    def advance(self, loop: LoopState, point: SavePoint) -> LoopState:
        """Finish the step that t0 lies in, take whole steps, and look ahead to the point."""
        problem, schedule, (here, state, _), there = self.problem, self.schedule, loop, point.time
        if is_adaptive(problem):
            state = advance_to(problem, state, self._ticks(there), direct=at_top_level())
            return LoopState(self.paused_at(here, there), state, loop.ahead and state)
        if point.clock is not None:
            problem, here = problem.with_clock(point.clock), GridTime(0)
            state = on_new_clock(problem, state)
        substeps, dtype = problem.clock.substeps, problem.layout.dtype

        def part_of_step(since: GridTime, stop: Instant, looks_ahead: bool, state: State) -> State:
            origin, step_end = schedule.origin_of(since.step, substeps), None
            if looks_ahead and problem.trackers:
                step_end = schedule.end_of_step(since.step, substeps, dtype)
            start = since.instant(dtype)
            return take_partial_step(problem, state, origin, start, stop, step_end)

        finishes = here.off_grid is not False and here.off_grid & (there.step > here.step)
        state = _apply_if(finishes, partial(part_of_step, here, Instant(substeps), False), state)

        first = here.step + finishes
        if is_traced(count := there.step - first) or count:
            origin, samples = schedule.origin_of(first, substeps), schedule.sample_steps_from(first)
            count = np.int32(0) + count
            state = take_steps(problem, state, origin, count, samples, schedule.policy)

        last = here.moved_to(there.step)
        if (is_later := there.is_after(last)) is False:
            return LoopState(last, state)
        look_ahead = partial(part_of_step, last, there.instant(dtype), True)
        return LoopState(last, state, _apply_if(is_later, look_ahead, state))

    def paused_at(self, here: GridTime, there: GridTime) -> GridTime:
        """The `time` of a loop that has advanced from one time to a point."""
        is_exact = is_adaptive(self.problem) and not is_traced(there)
        return there if is_exact else here.moved_to(there.step)

    def _ticks(self, time: GridTime) -> Counter:
        return ticks_at(self.schedule.origin_of(time.step, 1), time.fraction)

    def save(self, loop: LoopState, point: SavePoint) -> tuple[LoopState, PyTree]:
        """Call the save function. It may move the particles if all points are on the grid."""
        if is_adaptive(self.problem) and not self.schedule.has_only_its_end:
            ahead = look_ahead_to(self.problem, loop.state, self._ticks(point.time))
            return loop, self.save_fn(self.problem, ahead, point.data)[1]
        state, value = self.save_fn(self.problem, loop.latest, point.data)
        return loop._replace(state=state) if loop.ahead is None else loop, value

    def status(self, state: State, t: float) -> Status:
        return status_of(self.problem.layout, state, t, self.schedule.faults)


def _apply_if(is_needed: ArrayLike, change: Callable[[State], State], state: State) -> State:
    if is_traced(is_needed):
        return lax.cond(is_needed, jax.checkpoint(change), lambda state: state, state)
    return change(state) if is_needed else state
