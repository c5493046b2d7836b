"""The one way along the time grid.

A `Walk` is `start`, then `move` and `visit` for each stop, then `finish`. Each is written once, for
Python numbers and for traced ones alike. A pace only repeats them: `at_once` in a `lax.scan`, and
`stretches.in_stretches` from Python.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._engine.failures import Verdict, verdict_on
from mvjax._engine.grid import Place
from mvjax._engine.kernels import advance, begin, extend
from mvjax._engine.observing import look
from mvjax._engine.problem import Problem
from mvjax._engine.route import Route, Stop
from mvjax._engine.state import State
from mvjax._measure.hits import Hits
from mvjax._noise.field import Instant
from mvjax._usercode.editions import Edition

# (problem, state, the stop's data) -> (the state to go on from, what to keep)
Visit = Callable[[Problem, State, Any], tuple[State, Any]]


class Position(NamedTuple):
    """`state` is at `place`, which is the start or a grid point. `shown` is at the last stop.

    A stop between grid points is a look ahead, so that it leaves the path as it is.
    """

    place: Place
    state: State
    shown: State


class Arrival(NamedTuple):
    """The end of a walk, in the layout that users see. In `kept`, time follows the replicas."""

    final: Array
    score: Array | None
    kept: Any
    verdict: Verdict
    end: State


class Walk(NamedTuple):
    """A run from `x0`, a law or particles, whose paths so far have the likelihood `score`."""

    problem: Problem
    x0: Any
    route: Route
    visit_with: Visit
    score: Array | None = None
    edition: Edition = Edition()  # That of x0.
    hits: Hits | None = None  # Those so far.

    def start(self) -> Position:
        taped = self.route.marks is not None
        state = begin(self.problem, self.x0, self.score, taped, self.edition, self.hits)
        return Position(self.route.start, state, state)

    def move(self, position: Position, stop: Stop) -> Position:
        """Finish the step that t0 lies in, take whole steps, and look ahead to the stop."""
        problem, here, state, there = self.problem, position.place, position.state, stop.place
        if stop.clock is not None:
            problem, here = problem.on(stop.clock), Place(0)
        cells, dtype = problem.clock.cells, problem.layout.dtype

        def part(since: Place, until: Instant, looks_ahead: bool, state: State) -> State:
            origin, horizon = self.route.cell(since.step, cells), None
            if looks_ahead and state.cloud.hits is not None:
                horizon = self.route.end_of_step(since.step, cells, dtype)
            return extend(problem, state, origin, since.instant(dtype), until, horizon)

        leaves = here.off_grid is not False and here.off_grid & (there.step > here.step)
        state = _when(leaves, partial(part, here, Instant(cells), False), state)

        first = here.step + leaves
        if is_traced(count := there.step - first) or count:
            origin = self.route.cell(first, cells)
            marks = self.route.marks_after(first)
            state = advance(problem, state, origin, np.int32(0) + count, marks, self.route.replay)

        last = here.moved_to(there.step)
        shown = _when(there.is_after(last), partial(part, last, there.instant(dtype), True), state)
        return Position(last, state, shown)

    def visit(self, position: Position, stop: Stop) -> tuple[Position, Any]:
        """What to keep at a stop. A visit may move the particles if all stops are on the grid."""
        visited, kept = self.visit_with(self.problem, position.shown, stop.data)
        if position.shown is position.state:
            position = Position(position.place, visited, visited)
        return position, kept

    def judge(self, state: State, t: float) -> Verdict:
        return verdict_on(self.problem.layout, state, t, self.route.faults)

    def finish(self, end: State, kept: Any, verdict: Verdict) -> Arrival:
        final = look(self.problem, end, self.route.end_time, None)
        score = None if end.cloud.score is None else self.problem.layout.to_user(end.cloud.score)
        return Arrival(final, score, kept, verdict, end)


def at_once(walk: Walk) -> Arrival:
    """Follow a stacked route in one scan, which jit, vmap and grad can all pass through."""
    route, axis = walk.route, len(walk.problem.layout.leading)

    def reach(position: Position, stop: Stop) -> tuple[Position, Any]:
        return walk.visit(walk.move(position, stop), stop)

    end, kept = lax.scan(reach, walk.start(), route.stops)
    kept = jax.tree.map(lambda a: jnp.moveaxis(a[: route.visits], 0, axis), kept)
    return walk.finish(end.shown, kept, walk.judge(end.shown, route.end_time))


def _when(needed: Any, change: Callable[[State], State], state: State) -> State:
    if is_traced(needed):
        return lax.cond(needed, jax.checkpoint(change), lambda state: state, state)
    return change(state) if needed else state
