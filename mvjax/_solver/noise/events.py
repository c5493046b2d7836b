"""Poisson events, found in rounds so that none is dropped whatever the rate.

A round looks at the next few events of every block. `blocks` says what the events are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._compiler.runtime import (
    FromStart,
    any_in_batch,
    interleave,
    no_fuse,
    tracing_for_gpu,
    tracing_for_native,
    while_loop,
)
from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Purpose, Stream, Words, word
from mvjax._solver.noise.blocks import (
    BLOCK,
    SHORT_BLOCKS,
    SLOTS,
    TICKS,
    Blocks,
    Events,
    block_range,
    gaps,
)
from mvjax._solver.noise.path import Instant, NoisePath
from mvjax._solver.noise.precount import fold_precounted

T = TypeVar("T")

_GROUP = 8  # A round takes SLOTS events from a long block, or for dense jumps so many times more.
_LIGHT = 2**14  # Many rounds of no more events than this are faster on one thread.


class _Cursor(NamedTuple):
    block: Array | None  # A tile takes its blocks one after another, and a device all at once.
    substep: Array
    slot: Array  # For each block, its next event in this substep.
    clock: Array  # For each block, the tick of its previous event.


def fold_events(
    noise: NoisePath,
    rate: Array,
    start: Instant,
    stop: Instant,
    apply: Callable[[T, Events], T],
    state: T,
    *,
    in_turn: bool,
) -> T:
    """Call `apply` on every event from `start` to `stop`, round by round.

    If `in_turn`, a round has at most one event for each particle, and rounds are in time
    order. Otherwise `apply` must only add to the state.
    """
    if noise.precounted is not None and (noise.precounted.turns or not in_turn):
        return fold_precounted(noise, rate, start, stop, apply, state, in_turn=in_turn)
    shard, stream = noise.shard, noise.stream.split(Purpose.EVENT)
    first_block, last_block = block_range(noise) if shard.tile else (None, None)
    every = None if shard.tile else Blocks.of(noise)
    is_dense = noise.dense_jumps and every is not None
    shape = len(every.name) if every else 1, _slots(shard.n, is_dense and not in_turn)
    substeps = stop.substep + (stop.fraction is not None)

    def one_round(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        cursor, state = carry
        blocks = every or Blocks.numbered(noise, cursor.block)
        name = blocks.names(cursor.slot + lax.broadcasted_iota(jnp.uint32, shape, 1))
        gap_bits, place_bits = _bits(stream, name, noise.substep(cursor.substep))
        tick = _ticks_after(cursor.clock, gaps(gap_bits, blocks.expected(noise, rate)))
        begin = _ticks(start, cursor.substep, otherwise=0)
        end = _ticks(stop, cursor.substep, otherwise=TICKS)
        place, index, is_here = blocks.targets(noise, place_bits)
        live = (tick >= begin) & (tick < end) & is_here

        used, clock = word(shape[1]), tick[:, -1:]
        if in_turn:
            taken = _before_first_repeat(place, live)
            live &= taken
            used = taken.sum(1, jnp.uint32, keepdims=True)
            clock = jnp.where(taken, tick, 0).max(1, keepdims=True)

        events = Events.of(noise, live, index, name, cursor.substep, tick)
        again = any_in_batch(clock < end)
        again = again if shard.tile else shard.max(again.astype(jnp.int32)) > 0
        cursor = cursor._replace(
            substep=jnp.where(again, cursor.substep, cursor.substep + 1),
            slot=jnp.where(again, cursor.slot + used, 0),
            clock=jnp.where(again, jnp.minimum(clock, TICKS), 0),
        )
        if every:
            return cursor, apply(state, events)
        moves_on = (cursor.substep >= substeps) & (cursor.block < last_block)
        substep = jnp.where(moves_on, first_substep, cursor.substep)
        cursor = cursor._replace(block=cursor.block + moves_on, substep=substep)
        return cursor, lax.cond(any_in_batch(live), lambda s: apply(s, events), lambda s: s, state)

    zeros, first_substep = jnp.zeros((shape[0], 1), jnp.uint32), jnp.int32(start.substep)
    cursor = _Cursor(first_block, first_substep, zeros if in_turn else word(0), zeros)
    if light := is_dense and shape[0] * shape[1] <= _LIGHT:
        # XLA drops a `cond` that it knows.
        substeps = jnp.where(any_in_batch(every.expected(noise, rate) > 0), substeps, 0)
    how = FromStart(additive=not in_turn), light
    return while_loop(lambda c: c[0].substep < substeps, one_round, (cursor, state), *how)[1]


def _bits(stream: Stream, name: Counter, substep: Counter) -> Words:
    if tracing_for_gpu() or name.high.shape[1] < SLOTS:  # Short rows do not vectorise in pairs.
        return stream.bits(name, substep, STEP_ROUNDS)
    both = no_fuse(lambda: interleave(*stream.bits(name, substep, STEP_ROUNDS)))
    return both[..., 0], both[..., 1]


def has_dense_jumps(jumps_per_substep: Any, n: int) -> bool:
    """Whether wide rounds are worth compiling for. A rate that jit hides counts as low."""
    return not is_traced(jumps_per_substep) and bool(jumps_per_substep >= max(1 / 8, 4 * SLOTS / n))


def _slots(n: int, dense_jumps: bool) -> int:
    """The events that a round takes from each block. At a low rate one round is mostly enough."""
    if dense_jumps:
        return SLOTS * _GROUP
    sizes = zip((2, 3, 6, 12, 16), SHORT_BLOCKS, strict=True)
    return next((slots for slots, end in sizes if n <= end), SLOTS)


def _ticks(instant: Instant, substep: Array, otherwise: int) -> Any:
    if instant.fraction is None:
        return np.uint32(otherwise)
    return jnp.where(
        substep == instant.substep, word(instant.fraction * TICKS), np.uint32(otherwise)
    )


def _ticks_after(clock: Array, gaps: Array) -> Array:
    """Each block's `clock` plus its gaps so far. Past the substep's end, any later tick will do."""
    if gaps.shape[1] <= SLOTS:
        return clock + _running_sum(gaps)
    within = _running_sum(gaps.reshape(-1, _GROUP)).reshape(-1, SLOTS, _GROUP)
    totals = jnp.minimum(within[..., -1], TICKS)
    before = jnp.minimum(clock + _running_sum(totals) - totals, TICKS)
    return (before[..., None] + within).reshape(gaps.shape)


def _running_sum(gaps: Array) -> Array:
    if tracing_for_native():
        return jnp.cumsum(gaps, 1, gaps.dtype)
    slot = np.arange(gaps.shape[1])
    return lax.dot(gaps, (slot[:, None] <= slot).astype(np.uint32))


def _before_first_repeat(place: Array, live: Array) -> Array:
    """The slots of each block before the first that hits a particle for the second time."""
    slots = place.shape[1]
    earlier = no_fuse(lambda: jnp.concatenate([jnp.full_like(place, BLOCK), place], axis=1))
    repeats = (earlier[:, k : k + slots] == place for k in range(1, slots))
    return _running_sum(word(live & functools.reduce(jnp.logical_or, repeats))) == 0
