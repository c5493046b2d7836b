"""A step that stops at each of a particle's jumps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._noise.blocks import Events
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.jumps import fold, kicks, note, note_waiting, put, take
from mvjax._schemes.raw_step import RawStep


class _Walk(NamedTuple):
    """Each particle just after its latest jump, with the time and Brownian path up to there."""

    cloud: Cloud
    elapsed: Array
    w: Array


def between_jumps(step: RawStep, cloud: Cloud, flow: Callable[..., Array]) -> Cloud:
    """As `Step.between_jumps`."""
    mu, dw = step.measure(cloud), step.dw()

    def onward(mu: Measure, x: Array, elapsed: Array, h: Array, dw: Array) -> Array:
        return flow(x, mu, step.t + elapsed, h, dw)

    def through_jump(walk: _Walk, events: Events) -> _Walk:
        before, now = take(walk.elapsed, events), step.since_start(events.when)
        w = step.dw(events.when, index=events.particle)
        arguments = take(walk.cloud.x, events), before, now - before, w - take(walk.w, events)
        x = lift(onward, mu, *arguments, index=events.particle)
        kick = kicks(step, events, step.t + now, x, mu)
        cloud = walk.cloud.moved(put(walk.cloud.x, events, x + kick.size))
        cloud = note(step, cloud, events, kick)
        return _Walk(cloud, put(walk.elapsed, events, now), put(walk.w, events, w))

    walk = _Walk(cloud, jnp.zeros(cloud.x.shape[-1], dw.dtype), jnp.zeros_like(dw))
    walk = fold(step, through_jump, walk, in_turn=True)
    x = lift(onward, mu, walk.cloud.x, walk.elapsed, step.h - walk.elapsed, dw - walk.w)
    return note_waiting(step, walk.cloud.moved(x))
