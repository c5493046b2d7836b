"""Poisson events, found in rounds so that none is dropped whatever the rate.

The particles form fixed blocks. By superposition, a block's events in one cell are a single
Poisson process, and each event picks its particle uniformly. A round looks at the next few
events of every block. Their gaps are whole ticks, so that adding them up is exact and the
events do not depend on N, on the devices or on how the rounds fall.

The first blocks are short, so that a small system does not pay for a long one.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._base.loops import FromStart, any_in_batch, while_loop
from mvjax._base.platforms import apart, woven
from mvjax._noise.bits import STEP_ROUNDS, Counter, Purpose, Stream, Words, exponential, word
from mvjax._noise.field import Instant, NoiseField

T = TypeVar("T")

BLOCK_BITS = 12
BLOCK = 2**BLOCK_BITS
SHORT_BLOCKS = (16, 64, 256, 1024, 2048)  # Where each ends. The first long one follows.
SLOTS = 32  # The events that a round takes from a long block, unless they crowd.
_GROUP = 8  # When they do, it takes SLOTS groups of this many.
_LIGHT = 2**14  # Many rounds of no more events than this are faster on one thread.
TICKS = 2**26  # In one cell. SLOTS + 1 cells must fit in 32 bits.
MOST_JUMPS_PER_STEP = 1000


class Events(NamedTuple):
    """One round of candidates, flat. Those that are not `live` must have no effect."""

    live: Array
    particle: Array  # Its place on this device. Out of range if not live.
    when: Instant
    name: Counter  # With `cell`, the counters for the event's own draws.
    cell: Counter


class _Blocks(NamedTuple):
    """Columns. A block draws places below its `size`, and leaves those below `taken` to others."""

    name: Any
    size: Any
    taken: Any
    offset: Any  # From a place to the particle's index on this device. It may wrap round.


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
    shard, blocks = field.shard, _blocks(field)
    shape = len(blocks.name), _slots(shard.n, field.crowded and not in_turn)
    stream = field.stream.split(Purpose.EVENT)
    expected = lax.stop_gradient(rate * field.noise_dt).astype(jnp.float32)
    # A rate that is out of range is reported by the caller. Here it must only not hang.
    expected = blocks.size.astype(jnp.float32) * jnp.where(
        (expected > 0) & (expected <= 2 * MOST_JUMPS_PER_STEP), expected, 0
    )

    def one_round(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        cursor, state = carry
        slot = cursor.slot + lax.broadcasted_iota(jnp.uint32, shape, 1)
        name, cell = Counter(slot, jnp.broadcast_to(blocks.name, shape)), field.cell(cursor.cell)
        gap_bits, place_bits = _bits(stream, name, cell)
        gap = jnp.minimum(exponential(gap_bits) / expected, 1)
        tick = _ticks_after(cursor.clock, word((gap * TICKS + 0.5).astype(jnp.int32)))
        begin = _ticks(start, cursor.cell, otherwise=0)
        end = _ticks(stop, cursor.cell, otherwise=TICKS)
        place = place_bits & (blocks.size - 1)
        index = blocks.offset + place
        live = (tick >= begin) & (tick < end) & (place >= blocks.taken) & (index < shard.size)

        used, clock = word(shape[1]), tick[:, -1:]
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

    zeros = jnp.zeros((shape[0], 1), jnp.uint32)
    cursor = _Cursor(jnp.asarray(start.cell, jnp.int32), zeros if in_turn else word(0), zeros)
    cells = stop.cell + (stop.fraction is not None)
    if light := field.crowded and shape[0] * shape[1] <= _LIGHT:
        cells = jnp.where(any_in_batch(expected > 0), cells, 0)  # XLA drops a `cond` that it knows.
    how = FromStart(additive=not in_turn), light
    return while_loop(lambda c: c[0].cell < cells, one_round, (cursor, state), *how)[1]


def _bits(stream: Stream, name: Counter, cell: Counter) -> Words:
    if name.high.shape[1] < SLOTS:  # Short rows do not vectorise in pairs. Each word is made alone.
        return stream.bits(name, cell, STEP_ROUNDS)
    both = apart(lambda: woven(*stream.bits(name, cell, STEP_ROUNDS)))
    return both[..., 0], both[..., 1]


def _blocks(field: NoiseField) -> _Blocks:
    """The short blocks that the system reaches, and the long ones that this device may touch."""
    shard, first = field.shard, field.first_particle
    short = [(a, b) for a, b in itertools.pairwise((0, *SHORT_BLOCKS)) if a < shard.n]
    span = shard.size + (0 if shard.axis is None else BLOCK - 1)  # A device may begin inside one.
    long = np.arange(-(-span // BLOCK) if shard.n > SHORT_BLOCKS[-1] else 0, dtype=np.uint32)
    xp = np if shard.axis is None else jnp
    number = long + ((first.high << (32 - BLOCK_BITS)) | (first.low >> BLOCK_BITS))
    lead = first.low & (BLOCK - 1)
    taken, size = np.array(short, np.uint32).T
    is_first = (first.high == 0) & (first.low < BLOCK)
    columns = (
        (2**31 + size, number),
        (size, np.full_like(long, BLOCK)),
        (xp.where(is_first, taken, size), xp.where(number == 0, SHORT_BLOCKS[-1], 0)),
        (np.zeros_like(size) - lead, long * BLOCK - lead),
    )
    return _Blocks(*(xp.concatenate([*map(xp.uint32, parts)])[:, None] for parts in columns))


def is_crowded(jumps_per_cell: Any, n: int) -> bool:
    """Whether wide rounds are worth compiling for. A rate that jit hides counts as low."""
    return not is_traced(jumps_per_cell) and bool(jumps_per_cell >= max(1 / 8, 4 * SLOTS / n))


def _slots(n: int, crowded: bool) -> int:
    """Enough that one round mostly does, at a rate of a jump in some hundred steps."""
    if crowded:
        return SLOTS * _GROUP
    sizes = zip((2, 3, 6, 12, 16), SHORT_BLOCKS, strict=True)
    return next((slots for slots, end in sizes if n <= end), SLOTS)


def _ticks(instant: Instant, cell: Array, otherwise: int) -> Any:
    if instant.fraction is None:
        return np.uint32(otherwise)
    return jnp.where(cell == instant.cell, word(instant.fraction * TICKS), np.uint32(otherwise))


def _ticks_after(clock: Array, gaps: Array) -> Array:
    """Each block's `clock` plus its gaps so far. Past the cell's end, any later tick will do."""
    if gaps.shape[1] <= SLOTS:
        return clock + _running_sum(gaps)
    within = _running_sum(gaps.reshape(-1, _GROUP)).reshape(-1, SLOTS, _GROUP)
    totals = jnp.minimum(within[..., -1], TICKS)
    before = jnp.minimum(clock + _running_sum(totals) - totals, TICKS)
    return (before[..., None] + within).reshape(gaps.shape)


def _running_sum(gaps: Array) -> Array:
    slot = np.arange(gaps.shape[1])
    return lax.dot(gaps, (slot[:, None] <= slot).astype(np.uint32))


def _before_first_repeat(place: Array, live: Array) -> Array:
    """The slots of each block before the first that hits a particle for the second time."""
    slots = place.shape[1]
    earlier = apart(lambda: jnp.concatenate([jnp.full_like(place, BLOCK), place], axis=1))
    repeats = (earlier[:, k : k + slots] == place for k in range(1, slots))
    return _running_sum(word(live & functools.reduce(jnp.logical_or, repeats))) == 0
