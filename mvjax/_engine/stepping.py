"""One replica's whole steps, one after another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._accuracy.tape import slot_after, written
from mvjax._base.loops import Replay
from mvjax._base.pausing import repeat
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._laws.levy import event_rate
from mvjax._noise.bits import Counter
from mvjax._noise.field import Instant, NoiseField
from mvjax._schemes.applying import apply_scheme
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.jumps import check_rates
from mvjax._schemes.raw_step import RawStep
from mvjax._schemes.walls import within_walls


def moved(step: RawStep, cloud: Cloud, horizon: Instant | None = None) -> Cloud:
    """A `horizon` says that this only looks ahead, into a step that ends there."""
    free = apply_scheme(step, check_rates(step, cloud))
    if not step.dynamics.walled:
        return free
    if horizon is None or cloud.hits is None:
        return within_walls(step, cloud, free, None)
    whole = dataclasses.replace(step, stop=horizon)
    return within_walls(step, cloud, free, (whole, apply_scheme(whole, cloud).x))


def take(step: RawStep, state: State, horizon: Instant | None = None) -> State:
    cloud, failed_at, tape = state
    # A particle that is not finite stays so and shows in the mean, which most models need anyway.
    finite = jnp.isfinite(lax.stop_gradient(step.measure(cloud).mean())).all()
    failed_at = jnp.where(finite, failed_at, jnp.minimum(failed_at, step.t))
    return State(moved(step, cloud, horizon), failed_at, tape)


class Stepping:
    """The steps from the cell `origin` on. The tape is written after `marks` of them."""

    def __init__(self, problem: Problem, replica: Any, origin: Counter, marks: Any) -> None:
        self.problem, self.marks = problem, marks
        self.stepper, self.field = problem.stepper(replica), problem.field(replica, origin)

    @property
    def rate(self) -> Any:
        """That of a particle's own jumps together, or None if it has none."""
        return event_rate(self.problem.sources())

    def field_after(self, steps: Array) -> NoiseField:
        origin, cells = self.field.origin, self.problem.clock.cells
        is_one = isinstance(cells, int)
        return self.field.at(origin.plus(steps) if is_one else origin.plus_product(steps, cells))

    @jax.named_scope("one_by_one")
    def one_by_one(self, done: Any, count: Any, state: State, replay: Replay | None) -> State:
        """Take `count` more steps after `done`. `replay` makes that differentiable."""
        whole, marks = (Instant(), Instant(self.problem.clock.cells)), self.marks - done

        def one(i: Array, state: State) -> State:
            return take(self.stepper(self.field_after(done + i), *whole), state)

        def note(i: Array, state: State) -> State:
            if state.tape is None:
                return state
            return state._replace(tape=written(state.tape, state.cloud.x, slot_after(i, marks)))

        return repeat(count, one, note, marks, state, replay)
