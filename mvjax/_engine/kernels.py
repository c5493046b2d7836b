"""The compiled moves of a run: begin, take whole steps, and take part of one."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._accuracy.tape import PARTICLES, new_tape
from mvjax._base.compiling import compiled
from mvjax._base.forms import in_two_forms
from mvjax._base.loops import Checkpointed
from mvjax._base.platforms import accelerated
from mvjax._engine.admission import admitted, parameter_faults
from mvjax._engine.layout import Layout
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._engine.stepping import Stepping, take
from mvjax._engine.windows import in_windows
from mvjax._laws.interface import is_law
from mvjax._measure.hits import Hits
from mvjax._noise.bits import Counter, Purpose
from mvjax._noise.draws import draw
from mvjax._noise.field import Instant
from mvjax._usercode.editions import Edition


@compiled
def begin(
    problem: Problem,
    x0: Any,
    score: Array | None,
    taped: bool,
    edition: Edition = Edition(),
    hits: Hits | None = None,
) -> State:
    """The state at t0, from `([R,] N[, d])` particles or from a law in this `edition`."""
    layout = problem.layout

    def start(replica: Any, state: State | None) -> State:
        if state is None:
            field = problem.field(replica, Counter.of(0))
            where = field.stream, Purpose.INITIAL, field.particles(), field.origin
            state = State.fresh(draw(x0, *where, layout.dtype), ())
        cloud = admitted(
            problem, replica, state.cloud._replace(faults=parameter_faults(problem, x0))
        )
        if problem.scored and cloud.score is None:
            cloud = cloud._replace(score=jnp.zeros(cloud.x.shape[-1], layout.dtype))
        if taped:
            parts = (layout.replicas or 1) * layout.shard.devices
            state = state._replace(tape=new_tape(cloud.x, -(-PARTICLES // parts)))
        return _agreed(layout, state.holding(cloud))

    given = None if is_law(x0) else layout.state_of(x0, score, hits)
    return layout.map(start, given, keeps_state=True)


def _agreed(layout: Layout, state: State) -> State:
    return state.holding(state.cloud._replace(faults=layout.shard.max(state.cloud.faults)))


@functools.partial(compiled, consumes=1)
@in_two_forms
def advance(
    problem: Problem,
    state: State,
    origin: Counter,
    count: Any,
    marks: Any,
    replay: Checkpointed | None,
) -> State:
    """Take `count` whole steps from the cell `origin`. `replay` makes that differentiable.

    The tape is written after `marks` of them.
    """

    def run(replica: Any, state: State) -> State:
        steps = Stepping(problem, replica, origin, marks)
        if accelerated():
            state = in_windows(steps, count, state, replay)
        else:
            state = steps.one_by_one(0, count, state, replay)
        return _agreed(problem.layout, state)

    return problem.layout.map(run, state, keeps_state=True)


@compiled
@in_two_forms
def extend(
    problem: Problem,
    state: State,
    origin: Counter,
    start: Instant,
    stop: Instant,
    horizon: Instant | None,
) -> State:
    """Take part of the step that begins at the cell `origin`. `horizon` is as in `moved`."""

    def run(replica: Any, state: State) -> State:
        step = problem.stepper(replica)(problem.field(replica, origin), start, stop)
        return _agreed(problem.layout, take(step, state, horizon))

    return problem.layout.map(run, state, keeps_state=True)
