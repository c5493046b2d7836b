"""Selection at fixed N: copies take the places of killed particles, and of those of low weight."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.autodiff import tangent_only
from mvjax._base.trees import tree_where
from mvjax._compiler.runtime import when_any
from mvjax._equation.measure import (
    HITS,
    PAST,
    SELECTION,
    WITHIN_STEP,
    Shard,
    each,
    weights_in,
)
from mvjax._equation.model import Absorb, Kept
from mvjax._solver.noise import Counter, Purpose
from mvjax._solver.step.cloud import Fault
from mvjax._solver.step.parents import among_living, of_parents, only_real, stratified
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker
from mvjax._solver.step.weight_tracker import grown, mean_of, normalised, weights_of, with_weights

_FEWEST_EFFECTIVE = 0.5  # As a share of N. With fewer the particles are resampled.


class SelectionTracker(Tracker):
    """It comes after all trackers whose values a copy inherits."""

    name: ClassVar[str] = SELECTION

    def start(self, step: RawStep, state: State) -> State:
        return state

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        state = after._replace(carried=after.carried.without([WITHIN_STEP]))
        if step.info.has_survivor:
            state = _revived(step, state)
        if (weights := weights_in(state.carried)) is None or full is not None:
            return state
        is_uneven = mean_of(step.noise.shard, weights**2) * _FEWEST_EFFECTIVE > 1

        def resample(state: State) -> State:
            return tree_where(is_uneven, _resampled(step, state, 0, _now(step)), state)

        return when_any(is_uneven, resample, state)


def with_equal_weights(step: RawStep, state: State) -> State:
    """The particles as users see them at the time of an empty `step`."""
    time = Counter(jnp.uint32(0), lax.bitcast_convert_type(step.t.astype(jnp.float32), jnp.uint32))
    return state if weights_in(state.carried) is None else _resampled(step, state, 1, time)


def _revived(step: RawStep, state: State) -> State:
    """Each particle that lies on a `Survivor`'s wall goes on from one that does not."""
    noise, shard, hits = step.noise, step.noise.shard, state.carried.per_particle[HITS]
    is_dead = each(
        lambda mu, x: step.dynamics.box(mu).kills(x.ravel()), state.measure(step), state.x
    )
    is_dead = only_real(shard, is_dead & ~hits["absorbed"])
    dead = shard.sum(is_dead.sum(dtype=jnp.int32))
    lost, are_many = dead.astype(state.x.dtype) / shard.n, dead > shard.n // 2
    stream, time = noise.stream.split(Purpose.SELECTION, 2), _now(step)
    parents = among_living(noise, stream, time, is_dead, ~are_many)

    def all_at_once(parents: Array) -> Array:
        shares = only_real(shard, ~is_dead) * (shard.n / (shard.n - dead)).astype(lost.dtype)
        return jnp.where(are_many, stratified(noise, stream, time, shares), parents)

    state = copied(shard, state, when_any(are_many, all_at_once, parents))
    if step.info.has_wall(Absorb):
        hits = hits | {"absorbed": state.carried.per_particle[HITS]["absorbed"]}
    # Each place keeps its own count, so that the flux is that of the killed.
    state = state._replace(carried=state.carried.with_per_particle(HITS, hits))
    return normalised(step, grown(state, jnp.log1p(-lost)).flagged(Fault.EXTINCT, dead == shard.n))


def _resampled(step: RawStep, state: State, use: int, time: Counter) -> State:
    """Each weight becomes 1, but keeps its relative derivative (Ścibior and Wood, 2021)."""
    stream = step.noise.stream.split(Purpose.SELECTION, use)
    parents = stratified(step.noise, stream, time, lax.stop_gradient(weights_of(step, state)))
    state = copied(step.noise.shard, state, parents)
    weights = weights_of(step, state)
    relative = tangent_only(weights) / lax.stop_gradient(jnp.where(weights > 0, weights, 1))
    return normalised(step, with_weights(state, 1 + relative))


def copied(shard: Shard, state: State, parents: Array) -> State:
    """Each particle with all that its parent carries. The clouds of earlier times stay."""
    own = state.carried.per_particle
    copy = functools.partial(of_parents, shard, parents=parents)
    x, new = jax.tree.map(copy, (state.x, own))
    if Kept.CLOUD in own.get(PAST, {}):
        new[PAST][Kept.CLOUD.value] = own[PAST][Kept.CLOUD]
    return state._replace(x=x, carried=state.carried._replace(per_particle=new))


def _now(step: RawStep) -> Counter:
    return step.noise.substep(step.start.substep)
