"""Poisson events, found in rounds so that none is dropped whatever the rate.

The particles form fixed blocks. By superposition, a block's events in one cell are a single
Poisson process, and each event picks its particle uniformly. A round looks at the next few
events of every block. Their gaps are whole ticks, so that adding them up is exact and the
events do not depend on N, on the devices or on how the rounds fall.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.loops import FromStart, any_in_batch, while_loop
from mvjax._noise.bits import Counter, Purpose, uniform, word
from mvjax._noise.field import Instant, NoiseField

T = TypeVar("T")

BLOCK_BITS = 12
BLOCK = 2**BLOCK_BITS
SLOTS = 32
TICKS = 2**26  # In one cell. SLOTS + 1 cells must fit in 32 bits.
MOST_JUMPS_PER_STEP = 1000


class Events(NamedTuple):
    """One round of candidates, flat. Those that are not `live` must have no effect."""

    live: Array
    particle: Array  # Its place on this device. Out of range if not live.
    when: Instant
    name: Counter  # With `cell`, the counters for the event's own draws.
    cell: Counter


class _Cursor(NamedTuple):
    cell: Array
    slot: Array  # For each block, its next event in this cell.
    clock: Array  # For each block, the tick of its previous event.


def fold_events(
    field: NoiseField,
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
    shard, first = field.shard, field.first_particle
    lead = first.low & (BLOCK - 1)  # A device's particles may begin inside a block.
    count = -(-(shard.size + (0 if shard.axis is None else BLOCK - 1)) // BLOCK)
    first_block = (first.high << (32 - BLOCK_BITS)) | (first.low >> BLOCK_BITS)
    stream = field.stream.split(Purpose.EVENT)
    expected = lax.stop_gradient(rate * field.noise_dt).astype(jnp.float32)
    # A rate that is out of range is reported by the caller. Here it must only not hang.
    expected = BLOCK * jnp.where(
        (expected > 0) & (expected <= 2 * MOST_JUMPS_PER_STEP), expected, 0
    )

    def one_round(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        cursor, state = carry
        block, slot = (lax.broadcasted_iota(jnp.uint32, (count, SLOTS), k) for k in range(2))
        name, cell = Counter(cursor.slot + slot, first_block + block), field.cell(cursor.cell)
        gap_bits, place_bits = stream.bits(name, cell)
        gap = -jnp.log1p(-uniform(gap_bits, jnp.float32)) / expected
        tick = cursor.clock + _running_sum(
            word((jnp.minimum(gap, 1) * TICKS + 0.5).astype(jnp.int32))
        )
        begin = _ticks(start, cursor.cell, otherwise=0)
        end = _ticks(stop, cursor.cell, otherwise=TICKS)
        place = place_bits & (BLOCK - 1)
        index = block * BLOCK + place - lead
        live = (tick >= begin) & (tick < end) & (index < shard.size)

        used, clock = word(SLOTS), tick[:, -1:]
        if in_turn:
            taken = _before_first_repeat(place, live)
            live &= taken
            used = taken.sum(1, jnp.uint32, keepdims=True)
            clock = jnp.where(taken, tick, 0).max(1, keepdims=True)

        index = jnp.where(live, index, shard.size).astype(jnp.int32).ravel()
        events = Events(
            live=index < shard.size,
            particle=index,
            when=Instant(cursor.cell, jnp.minimum(tick, TICKS).ravel().astype(field.dtype) / TICKS),
            name=Counter(name.high.ravel(), name.low.ravel()),
            cell=cell,
        )
        again = shard.max(any_in_batch(clock < end).astype(jnp.int32)) > 0
        cursor = _Cursor(
            cell=jnp.where(again, cursor.cell, cursor.cell + 1),
            slot=jnp.where(again, cursor.slot + used, 0),
            clock=jnp.where(again, jnp.minimum(clock, TICKS), 0),
        )
        return cursor, apply(state, events)

    zeros = jnp.zeros((count, 1), jnp.uint32)
    cursor = _Cursor(jnp.asarray(start.cell, jnp.int32), zeros if in_turn else word(0), zeros)
    cells = stop.cell + (stop.fraction is not None)
    replay = FromStart(additive=not in_turn)
    return while_loop(lambda c: c[0].cell < cells, one_round, (cursor, state), replay)[1]


def _ticks(instant: Instant, cell: Array, otherwise: int) -> Any:
    if instant.fraction is None:
        return np.uint32(otherwise)
    return jnp.where(cell == instant.cell, word(instant.fraction * TICKS), np.uint32(otherwise))


def _running_sum(gaps: Array) -> Array:
    slot = np.arange(SLOTS)
    return lax.dot(gaps, (slot[:, None] <= slot).astype(np.uint32))


def _before_first_repeat(place: Array, live: Array) -> Array:
    """The slots of each block before the first that hits a particle for the second time."""
    slot = np.arange(SLOTS, dtype=np.int32)
    repeat = (place[:, :, None] == place[:, None, :]) & (slot[:, None] < slot) & live[:, None, :]
    return jnp.where(repeat, slot, SLOTS).min(axis=(1, 2))[:, None] > slot
