"""A step that stops at each of a particle's jumps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import Measure, lift
from mvjax._solver.noise import Events
from mvjax._solver.step.apply_jumps import (
    fold,
    jump_increments,
    put,
    record_events,
    record_waiting,
    take,
)
from mvjax._solver.step.cloud import Cloud
from mvjax._solver.step.raw_step import RawStep


class _AfterLastJump(NamedTuple):
    """Each particle just after its latest jump, with the time and Brownian path up to there."""

    cloud: Cloud
    elapsed: Array
    w: Array


def between_jumps(step: RawStep, cloud: Cloud, flow: Callable[..., Array]) -> Cloud:
    """The implementation of `Step.between_jumps`."""
    mu, dw = step.measure(cloud), step.dw()

    def onward(mu: Measure, x: Array, elapsed: Array, h: Array, dw: Array) -> Array:
        return flow(x, mu, step.t + elapsed, h, dw)

    def through_jump(state: _AfterLastJump, events: Events) -> _AfterLastJump:
        before, now = take(state.elapsed, events), step.since_start(events.when)
        w = step.dw(events.when, index=events.particle)
        arguments = take(state.cloud.x, events), before, now - before, w - take(state.w, events)
        x = lift(onward, mu, *arguments, index=events.particle, live=events.live)
        jump = jump_increments(step, events, step.t + now, x, mu)
        cloud = state.cloud.moved(put(state.cloud.x, events, x + jump.size))
        cloud = record_events(step, cloud, events, jump)
        return _AfterLastJump(cloud, put(state.elapsed, events, now), put(state.w, events, w))

    state = _AfterLastJump(cloud, jnp.zeros(cloud.x.shape[-1], dw.dtype), jnp.zeros_like(dw))
    state = fold(step, through_jump, state, in_turn=True)
    x = lift(onward, mu, state.cloud.x, state.elapsed, step.h - state.elapsed, dw - state.w)
    return record_waiting(step, state.cloud.moved(x))
