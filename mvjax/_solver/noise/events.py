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
    no_fuse,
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
    longest_block,
)
from mvjax._solver.noise.path import Instant, NoisePath
from mvjax._solver.noise.precount import fold_precounted
from mvjax._solver.noise.sobol_events import fold_sobol_events
from mvjax._solver.noise.tree import on_cells

T = TypeVar("T")

_WIDE = 128  # A round takes SLOTS events from a long block, or for dense jumps so many.
_CELLS_PER_EVENT = 64  # In an adaptive run. A long block then has a round or two in a cell.


class _Cursor(NamedTuple):
    block: Any  # One of several tiles takes its blocks in turn. It is None for all at once.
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
    may_sum: bool = False,
) -> T:
    """Call `apply` on every event from `start` to `stop`, round by round.

    If `in_turn`, a round has at most one event for each particle, and rounds are in time
    order. Otherwise `apply` must only add to the state. If it `may_sum` over all particles, no
    branch skips it in an empty round, as that would keep the sum from moving out of the loop.
    """
    if noise.sobol and noise.sobol.marks:
        return fold_sobol_events(noise, rate, start, stop, apply, state)
    if noise.precounted is not None and (noise.precounted.turns or not in_turn):
        return fold_precounted(noise, rate, start, stop, apply, state, in_turn=in_turn)
    noise, start, stop, in_step = on_cells(noise, _CELLS_PER_EVENT * rate, (start, stop))
    shard, stream = noise.shard, noise.stream.split(Purpose.EVENT)
    is_tile = shard.tile and shard.devices > 1
    first_block, last_block = block_range(noise) if is_tile else [None, None]
    every = None if is_tile else Blocks.of(noise)
    shape = len(every.name) if every else 1, _slots(shard.n, noise.dense_jumps and not in_turn)
    substeps = stop.substep + (stop.fraction is not None)

    def one_round(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        cursor, state = carry
        blocks = every or Blocks.numbered(noise, cursor.block)
        name = blocks.names(cursor.slot + lax.broadcasted_iota(jnp.uint32, shape, 1))
        expected = jnp.broadcast_to(blocks.expected(noise, rate), shape)
        gap, place_bits = _drawn(stream, name, noise.substep(cursor.substep), expected)
        tick = _ticks_after(cursor.clock, gap)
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
        events = events._replace(when=in_step(events.when))
        # In a batch of adaptive runs, some may have passed their last substep.
        again = any_in_batch((clock < end) & (cursor.substep < substeps))
        again = again if is_tile else shard.max(again.astype(jnp.int32)) > 0
        cursor = cursor._replace(
            substep=jnp.where(again, cursor.substep, cursor.substep + 1),
            slot=jnp.where(again, cursor.slot + used, 0),
            clock=jnp.where(again, jnp.minimum(clock, TICKS), 0),
        )
        if is_tile:
            moves_on = (cursor.substep >= substeps) & (cursor.block < last_block)
            substep = jnp.where(moves_on, first_substep, cursor.substep)
            cursor = cursor._replace(block=cursor.block + moves_on, substep=substep)
        if not shard.tile or may_sum:
            return cursor, apply(state, events)
        return cursor, lax.cond(any_in_batch(live), lambda s: apply(s, events), lambda s: s, state)

    zeros, first_substep = jnp.zeros((shape[0], 1), jnp.uint32), jnp.int32(start.substep)
    cursor = _Cursor(first_block, first_substep, zeros if in_turn else word(0), zeros)
    policy = FromStart(additive=not in_turn)
    return while_loop(lambda c: c[0].substep < substeps, one_round, (cursor, state), policy)[1]


def _drawn(stream: Stream, name: Counter, substep: Counter, expected: Array) -> Words:
    """Each event's gap, and its second word. All blocks are drawn as one vector."""
    bits = stream.bits(Counter(*map(jnp.ravel, name)), substep, STEP_ROUNDS)
    return gaps(bits[0], expected.ravel()).reshape(expected.shape), bits[1].reshape(expected.shape)


def has_dense_jumps(jumps_per_substep: Any, n: int) -> bool:
    """Whether wide rounds are worth compiling for. A rate that jit hides counts as low."""
    most = longest_block(n)
    return not is_traced(jumps_per_substep) and bool(jumps_per_substep * most >= 1.5 * SLOTS)


def _slots(n: int, dense_jumps: bool) -> int:
    """The events that a round takes from each block. At a low rate one round is mostly enough."""
    if dense_jumps:
        return _WIDE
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
    within = _running_sum(gaps.reshape(-1, SLOTS)).reshape(len(gaps), -1, SLOTS)
    totals = jnp.minimum(within[..., -1], TICKS)
    before = jnp.minimum(clock + _running_sum(totals) - totals, TICKS)
    return (before[..., None] + within).reshape(gaps.shape)


def _running_sum(gaps: Array) -> Array:
    return jnp.cumsum(gaps, 1, gaps.dtype)


def _before_first_repeat(place: Array, live: Array) -> Array:
    """The slots of each block before the first that hits a particle for the second time."""
    slots = place.shape[1]
    earlier = no_fuse(lambda: jnp.concatenate([jnp.full_like(place, BLOCK), place], axis=1))
    repeats = (earlier[:, k : k + slots] == place for k in range(1, slots))
    return _running_sum(word(live & functools.reduce(jnp.logical_or, repeats))) == 0
