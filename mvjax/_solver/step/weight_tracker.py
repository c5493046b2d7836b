"""Feynman–Kac weights, and the rest of what a run with selection carries.

The weights always have the mean 1. What is divided out of them adds up to the log of the growth.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.autodiff import tangent_only
from mvjax._base.numerics import compensated_add
from mvjax._equation.measure import SCORE, SELECTION, Carried, Measure, Shard, lift, weights_in
from mvjax._equation.model import Frame, Model, ModelInfo
from mvjax._solver.step.cloud import Fault
from mvjax._solver.step.parents import numbers, only_real
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker


class WeightTracker(Tracker):
    name: ClassVar[str] = SELECTION

    def is_needed(self, model: Model, info: ModelInfo, frame: Frame, previous: Carried) -> bool:
        return info.has_selection or SELECTION in previous.per_system

    def start(self, step: RawStep, state: State) -> State:
        carried, zero = state.carried, jnp.zeros((), state.x.dtype)
        own = {"ancestor": numbers(step.noise), "weight": jnp.full(step.noise.shard.size, zero + 1)}
        own |= carried.per_particle.get(SELECTION, {})
        if not step.info.has_weights:
            del own["weight"]
        shared = carried.per_system.get(SELECTION, {"log_growth": zero, "rounding": zero})
        carried = carried.with_per_particle(SELECTION, own).with_per_system(SELECTION, shared)
        return state._replace(carried=carried)

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        """By the trapezoid rule. The weights also take over the score's derivative."""
        if not step.info.has_weights:
            return after
        shard, carried, weights = step.noise.shard, after.carried, weights_of(step, after)

        def rate(mu: Measure, x: Array) -> Array:
            return step.dynamics.feynman_kac_rate(step.t + step.h / 2, x, mu)

        first, last = (lift(rate, state.measure(step), state.x) for state in (before, after))
        gain = jnp.where(step.h > 0, (first + last) * (step.h / 2), 0)
        if (score := carried.per_particle.get(SCORE)) is not None:
            gain, carried = gain + tangent_only(score), carried.with_per_particle(SCORE, 0 * score)
        gain = jnp.where(weights == 0, -jnp.inf, gain)
        top = shard.max(lax.stop_gradient(gain).max())
        new = weights * jnp.exp(gain - top)
        # A small change keeps its digits if it is summed by itself.
        mean, change = mean_of(shard, new), mean_of(shard, weights * jnp.expm1(gain - top))
        growth = jnp.where(mean > 0.5, jnp.log1p(jnp.maximum(change, -0.75)), jnp.log(mean))
        after = after._replace(x=jnp.where(jnp.isfinite(mean), after.x, jnp.nan), carried=carried)
        after = after.flagged(Fault.EXTINCT, top == -jnp.inf)
        return grown(with_weights(after, new / mean), top + growth)


def normalised(step: RawStep, state: State) -> State:
    if weights_in(state.carried) is None:
        return state
    mean = mean_of(step.noise.shard, weights := weights_of(step, state))
    state = state.flagged(Fault.EXTINCT, mean == 0)
    return grown(with_weights(state, weights / mean), jnp.log(mean))


def grown(state: State, log_growth: Array) -> State:
    old = state.carried.per_system[SELECTION]
    total, rounding = compensated_add(old["log_growth"], old["rounding"], log_growth)
    new = {"log_growth": total, "rounding": rounding}
    return state._replace(carried=state.carried.with_per_system(SELECTION, new))


def weights_of(step: RawStep, state: State) -> Array:
    return only_real(step.noise.shard, weights_in(state.carried))


def with_weights(state: State, weights: Array) -> State:
    own = state.carried.per_particle[SELECTION] | {"weight": weights}
    return state._replace(carried=state.carried.with_per_particle(SELECTION, own))


def mean_of(shard: Shard, values: Array) -> Array:
    return shard.sum(only_real(shard, values).sum()) / float(shard.n)
