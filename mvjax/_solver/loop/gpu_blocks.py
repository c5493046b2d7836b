"""Whole steps as a GPU takes them: in blocks of a fixed length.

A GPU waits for the host on every iteration of a loop whose length is not known when it is compiled.
So the host decides only between blocks. There the jumps of the next block are counted, which leaves
its steps no loop of their own. If they overflow its capacity, those steps are taken one by one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.rewrites import hoisted_scan
from mvjax._compiler.runtime import TARGET, Checkpointed, Target, any_in_batch, while_loop
from mvjax._solver.loop.stepping import ReplicaStepper, take_step
from mvjax._solver.monitors import sample_of, slot_after, write_samples
from mvjax._solver.noise import (
    MOST_IN_TURN,
    Counter,
    Instant,
    JumpCapacity,
    PrecountedJumps,
    precount_jumps,
)
from mvjax._solver.step import State

BLOCK_STEPS = 32
_SHORT_BLOCK_STEPS = 4
_REVERSE_BLOCK_STEPS = 8  # Reverse mode holds the states of a whole block.
_SMALL = 256  # The most entries of a value that is worth computing for a whole block at once.


class _Progress(NamedTuple):
    """`counts_ahead` has the next steps' jumps, and `fits` says whether a block holds them."""

    done: Array
    state: State
    counts_ahead: Array | None
    fits: Array


def step_in_blocks(
    steps: ReplicaStepper, count: ArrayLike, state: State, policy: Checkpointed | None
) -> State:
    """Take `count` steps. A `policy` makes that differentiable."""
    if not isinstance(steps.problem.clock.substeps, int):  # A step has a loop over its substeps.
        return steps.one_by_one(0, count, state, policy)
    if TARGET.value is Target.GPU_NO_GRAD:  # What only a derivative reads need not be stepped.
        names = {each.name for each in steps.problem.trackers if each.only_for_derivatives}
        trackers = tuple(each for each in steps.problem.trackers if each.name not in names)
        steps.problem = dataclasses.replace(steps.problem, trackers=trackers)
        end = _forwards(steps, count, state._replace(carried=state.carried.without(names)))
        end = end._replace(carried=end.carried.merged(state.carried.only(names)))
    elif policy is None:
        end = _forwards(steps, count, state)
    else:
        end = _reversibly(steps, count, state, policy)
    return end._replace(failed_at=-steps.noise.shard.max(-lax.stop_gradient(end.failed_at)))


def _forwards(steps: ReplicaStepper, count: ArrayLike, state: State) -> State:
    """Each kind of block has a loop of its own, as choosing among branches would copy the state."""
    if not (capacities := _capacities(steps, BLOCK_STEPS)):
        return steps.one_by_one(0, count, state, None)
    rate = lax.stop_gradient(steps.rate)
    which = sum(
        any_in_batch(rate * steps.noise.noise_dt > r.jumps_per_step) * 1
        for r in capacities[:-1]
        if r
    )

    def repeated(
        capacity: JumpCapacity | None, length: int, chosen: Any, progress: _Progress
    ) -> _Progress:
        def goes_on(now: _Progress) -> Array:
            return chosen & now.fits & (count - now.done >= length)

        def onward(now: _Progress) -> _Progress:
            done, state = now.done + length, _step_block(steps, capacity, length, *now[:3])
            if length == BLOCK_STEPS:
                return _Progress(done, state, *_precount(steps, capacity, BLOCK_STEPS, done))
            rest = jax.tree.map(lambda counts: jnp.roll(counts, -length, 0), now.counts_ahead)
            return _Progress(done, state, rest, now.fits)

        return lax.while_loop(goes_on, onward, progress)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        looks = [
            functools.partial(_precount, steps, capacity, BLOCK_STEPS) for capacity in capacities
        ]
        progress = _Progress(*carry, *lax.switch(which, looks, carry[0]))
        for k, capacity in enumerate(capacities):
            progress = repeated(capacity, BLOCK_STEPS, which == k, progress)
        progress = repeated(capacities[-1], _SHORT_BLOCK_STEPS, True, progress)
        left = jnp.minimum(count - progress.done, BLOCK_STEPS).astype(jnp.int32)
        return progress.done + left, steps.one_by_one(progress.done, left, progress.state, None)

    return lax.while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state))[1]


def _reversibly(
    steps: ReplicaStepper, count: ArrayLike, state: State, policy: Checkpointed
) -> State:
    """Reverse mode compiles a block several times, so it has just one kind."""
    length = _REVERSE_BLOCK_STEPS
    if not (capacities := _capacities(steps, length)):
        return steps.one_by_one(0, count, state, policy)
    capacity = capacities[-1]

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        done, state = carry
        counts_ahead, fits = _precount(steps, capacity, length, done)
        left = jnp.minimum(count - done, length).astype(jnp.int32)
        return done + left, lax.cond(
            fits & (left == length),
            lambda: _step_block(steps, capacity, length, done, state, counts_ahead),
            lambda: steps.one_by_one(done, left, state, Checkpointed(1, length)),
        )

    policy = Checkpointed(policy.checkpoints, -(-policy.stride // length))
    return while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state), policy)[1]


def _capacities(steps: ReplicaStepper, length: int) -> Sequence[JumpCapacity | None]:
    """The jump capacities to compile a block for. There are none if the rate is too high for any.

    An empty slot costs about as much as a full one, so a rate that `jit` hides gets two capacities.
    """
    if steps.rate is None:
        return [None]
    problem = steps.problem
    in_turn = problem.may_take_jumps_in_turn and not problem.freezes_jumps()
    if problem.jumps_per_step is None:
        rates = [1 / 64, MOST_IN_TURN if in_turn else 1 / 4]
    else:
        rates = (
            [problem.jumps_per_step]
            if problem.jumps_per_step <= (MOST_IN_TURN if in_turn else 2)
            else []
        )
    shard = problem.layout.shard
    particle_steps = shard.n * shard.systems * length
    return [
        JumpCapacity.of(jumps_per_step, shard.n, particle_steps, in_turn=in_turn)
        for jumps_per_step in rates
    ]


def _precount(
    steps: ReplicaStepper, capacity: JumpCapacity | None, length: int, done: Array
) -> tuple[Array | None, Array]:
    """The jump counts of the steps after `done`, and whether they fit a block on all devices."""
    noise = steps.noise_after(done)
    # Then the counter's high word is the same throughout.
    no_carry = noise.origin.low <= np.uint32(2**32 - length)
    if capacity is None:
        return None, ~any_in_batch(~no_carry)
    counts_ahead, fits = precount_jumps(noise, lax.stop_gradient(steps.rate), length, capacity)
    return counts_ahead, noise.shard.max(any_in_batch(~(fits & no_carry)).astype(jnp.int32)) == 0


def _step_block(
    steps: ReplicaStepper,
    capacity: JumpCapacity | None,
    length: int,
    done: Array,
    state: State,
    counts_ahead: Array | None,
) -> State:
    """Take `length` steps after `done`, in a scan of a fixed length.

    The particles' sum is carried along, so that no step reads them twice. Each step logs that sum
    and a sample, from which `failed_at` and the sample buffer are updated once, at the end.
    """
    origin, buffer, failed_at = steps.noise.substep(done), state.samples, state.failed_at

    def one(carry: tuple[State, Array], row: tuple[Array, Array]) -> PyTree:
        (state, total), (low, counts) = carry, row
        precounted = None
        if capacity is not None:
            precounted = PrecountedJumps(counts, capacity.slots, capacity.turns)
        noise = steps.noise.at(Counter(origin.high, low), precounted)
        step = steps.make_step(noise, Instant(), Instant(1), state.carried)
        step.known_sums.note(state.x, total)
        state = take_step(steps.problem, step, state)
        total = step.known_sums.of(state.x)
        sample = [] if buffer is None else [sample_of(state.x, buffer.shape[-1])]
        return (state, total), lax.stop_gradient(jnp.concat([total[..., None], *sample], axis=-1))

    ahead = done + lax.iota(jnp.int32, length)
    origins, first = steps.noise.origin.plus(ahead), state.x.sum(-1)
    rows = origins.low, None if counts_ahead is None else counts_ahead[:length]
    small = min(max(steps.noise.shard.size // 16, 1), _SMALL)
    # Two steps an iteration share its counter and its log, and pass the state between two arrays.
    unroll, start = 2 if length == BLOCK_STEPS else 1, (state._replace(samples=None), first)
    with jax.named_scope(f"block_{length}_{0 if capacity is None else capacity.slots}"):
        (state, _), log = hoisted_scan(one, start, rows, small, unroll)

    sums_before = jnp.concat([lax.stop_gradient(first)[None], log[:-1, ..., 0]])
    is_finite = jnp.isfinite(sums_before).reshape(length, -1).all(1)
    failed = jnp.where(is_finite, jnp.inf, steps.noise.at(origins).time(Instant())).min()
    if buffer is not None:
        buffer = write_samples(buffer, log[..., 1:], slot_after(ahead + 1, steps.sample_steps))
    failed_at = jnp.minimum(failed_at, lax.stop_gradient(failed))
    return state._replace(failed_at=failed_at, samples=buffer)
