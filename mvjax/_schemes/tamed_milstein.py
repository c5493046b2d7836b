"""A jump-adapted Milstein scheme of strong order 1."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import noise_term
from mvjax._model.ito import fails_to_commute, milstein_term
from mvjax._noise.blocks import Events
from mvjax._schemes.cloud import Cloud, Fault
from mvjax._schemes.guarded import Guarded
from mvjax._schemes.jumps import fold, kicks, note, note_waiting, put, take
from mvjax._schemes.step import Step


class _Walk(NamedTuple):
    """Each particle just after its latest jump, with the time and Brownian path up to there."""

    cloud: Cloud
    elapsed: Array
    w: Array


class TamedMilstein(Guarded):
    """Strong order 1: the scheme for accurate paths.

    Each particle takes Milstein steps from one of its jumps to the next. The noise must
    commute, as scalar noise does, and diagonal noise whose g_k depends on x_k alone. A run
    with other noise raises. If g depends on `mu`, a further error of size √(Δ/N) remains.
    It refuses common noise, common jumps, random batches and a stable process's increments.
    """

    strong_order: ClassVar[float] = 1.0
    weak_order: ClassVar[float] = 1.0

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        step.refuse_common_noise()
        dynamics, mu, dw = step.dynamics, step.measure(cloud), step.dw()
        varies = step.traits.diffusion_depends_on_x()
        if varies and dw[..., 0].size > 1:

            def check(mu: Measure, x: Array) -> Array:
                return fails_to_commute(lambda x: dynamics.diffusion(step.t, x, mu), x, step.dt)

            cloud = cloud.flagged(Fault.NOT_COMMUTING, lift(check, mu, cloud.x))

        def flow(mu: Measure, x: Array, elapsed: Array, h: Array, dw: Array) -> Array:
            g = step.calmed(dynamics.diffusion, step.t + elapsed, x, mu)
            at = step.steadied(step.t + elapsed, x, mu)
            change = step.drift(step.t + elapsed, x, mu) * h + noise_term(g(at), dw, x)
            return x + (change + milstein_term(g, at, dw, h) if varies else change)

        def through_jump(walk: _Walk, events: Events) -> _Walk:
            before, now = take(walk.elapsed, events), step.since_start(events.when)
            w = step.dw(events.when, index=events.particle)
            arguments = take(walk.cloud.x, events), before, now - before, w - take(walk.w, events)
            x = lift(flow, mu, *arguments, index=events.particle)
            kick = kicks(step, events, step.t + now, x, mu)
            cloud = walk.cloud.moved(put(walk.cloud.x, events, x + kick.size))
            cloud = note(step, cloud, events, kick)
            return _Walk(cloud, put(walk.elapsed, events, now), put(walk.w, events, w))

        walk = _Walk(cloud, jnp.zeros(cloud.x.shape[-1], dw.dtype), jnp.zeros_like(dw))
        walk = fold(step, through_jump, walk, in_turn=True)
        x = lift(flow, mu, walk.cloud.x, walk.elapsed, step.h - walk.elapsed, dw - walk.w)
        return note_waiting(step, walk.cloud.moved(x))
