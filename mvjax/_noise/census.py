"""Poisson events, counted for many steps ahead so that a step can take its own without a loop.

A step then has a fixed `Room` for them. The census says whether all fit, and if they do not,
those steps find their events in rounds. So none is ever dropped.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._noise.bits import STEP_ROUNDS, Counter, Purpose, Words, word
from mvjax._noise.blocks import SLOTS, TICKS, Blocks, Events, gaps, longest_block
from mvjax._noise.field import Instant, NoiseField

T = TypeVar("T")

_RARELY = 0.1  # The most censuses in which some particle may jump too often for its turns.
_LOADS = 1 / 64, 1 / 8, 1 / 3, 5 / 4
MOST_IN_TURN = 1 / 8  # Finding the turns takes time as the square of the slots.


def load_for(jumps: float) -> float:
    """The least of a few loads that covers so many `jumps`, so that few programs serve all."""
    return next((load for load in _LOADS if jumps <= load), math.inf)


class Room(NamedTuple):
    """For up to `load` jumps a particle and step: `slots` for each block, `turns` for a particle.

    With no `turns`, the events can only be taken all at once.
    """

    load: float
    slots: int
    turns: int

    @classmethod
    def of(cls, load: float, n: int, particle_steps: int, *, in_turn: bool) -> "Room":
        """In a system of `n`, and for a census of so many `particle_steps`."""
        mean, turns = load * longest_block(n), int(in_turn)
        slots = math.ceil(mean + 6.5 * math.sqrt(mean) + 6)  # Exceeded less than once in 10^9.
        while turns and particle_steps * load ** (turns + 1) > _RARELY * math.factorial(turns + 1):
            turns += 1
        return cls(load, slots if slots <= SLOTS else -(-slots // SLOTS) * SLOTS, turns)


def take_census(field: NoiseField, rate: Array, steps: int, room: Room) -> tuple[Array, Array]:
    """The events in each of the next cells and each block, `(steps, blocks, 1)`, and if they fit.

    It adds up groups of gaps first, and then looks again at the group in which the cell ends.
    """
    blocks, width = Blocks.of(field), min(room.slots, SLOTS)
    cells, expected = np.arange(steps)[:, None, None], blocks.expected(field, rate)

    def gaps_at(slot: Any) -> Array:
        return gaps(_bits(field, blocks.names(slot), cells)[0], expected)

    firsts = np.arange(0, room.slots, width, dtype=np.uint32)[:, None, None, None]
    slots = firsts + lax.broadcasted_iota(jnp.uint32, (1, steps, len(blocks.name), width), 3)
    spans = jnp.minimum(gaps_at(slots).sum(-1, jnp.uint32, keepdims=True), TICKS)
    ended = jnp.cumsum(spans, 0, jnp.uint32) >= TICKS  # It may wrap, but only after the end.
    last = jnp.where(ended, firsts, room.slots).min(0)
    clock = jnp.where(firsts < last, spans, 0).sum(0, jnp.uint32)

    def count_next(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        clock = carry[0] + gaps_at(last + word(k))
        return clock, carry[1] + (clock < TICKS)

    _, counts = lax.fori_loop(0, width, count_next, (clock, last), unroll=8)
    fits = (last < room.slots).all()
    if room.turns:

        def most_turns(cell_and_counts: tuple[Array, Array]) -> Array:
            place, _, live, *_ = _candidates(field, blocks, room.slots, *cell_and_counts)
            return jnp.where(live, _turn(place, live) + 1, 0).max()

        fits &= lax.map(most_turns, (np.arange(steps), counts), batch_size=4).max() <= room.turns
    return counts, fits


def counted_events(
    field: NoiseField, rate: Array, start: Instant, stop: Instant
) -> tuple[Events, Array]:
    """All events from `start` to `stop` of a step of one cell, and each one's turn."""
    assert field.counted is not None
    blocks, (counts, slots, _) = Blocks.of(field), field.counted
    place, index, live, name, gap_bits = _candidates(field, blocks, slots, 0, counts)
    tick = jnp.cumsum(gaps(gap_bits, blocks.expected(field, rate)), -1, jnp.uint32)
    if start.fraction is not None:
        live &= tick >= word(start.in_cells(field.dtype) * TICKS)
    if stop.fraction is not None:
        live &= tick < word(stop.in_cells(field.dtype) * TICKS)
    return Events.of(field, live, index, name, 0, tick), _turn(place, live).ravel()


def fold_counted(
    field: NoiseField,
    rate: Array,
    start: Instant,
    stop: Instant,
    apply: Callable[[T, Events], T],
    state: T,
    *,
    in_turn: bool,
) -> T:
    """As `fold_events`, in a step whose events are counted."""
    assert field.counted is not None
    events, turn = counted_events(field, rate, start, stop)
    if not in_turn:
        return apply(state, events)

    def one_turn(k: Array, state: T) -> T:
        live = events.live & (turn == k)
        particle = jnp.where(live, events.particle, field.shard.size)
        return apply(state, events._replace(live=live, particle=particle))

    return lax.fori_loop(0, field.counted.turns, one_turn, state, unroll=field.counted.turns <= 3)


def _bits(field: NoiseField, name: Counter, cell: Array | np.ndarray | int) -> Words:
    return field.stream.split(Purpose.EVENT).bits(name, field.cell(cell), STEP_ROUNDS)


def _candidates(
    field: NoiseField, blocks: Blocks, slots: int, cell: Array | int, counts: Array
) -> tuple[Array, Array, Array, Counter, Array]:
    """For each slot: its place, its index, whether it is live, its name and its gap's bits."""
    name = blocks.names(lax.broadcasted_iota(jnp.uint32, (len(blocks.name), slots), 1))
    gap_bits, place_bits = _bits(field, name, cell)
    place, index, is_here = blocks.targets(field, place_bits)
    return place, index, is_here & (name.high < counts), name, gap_bits


def _turn(place: Array, live: Array) -> Array:
    """How many live events before each one hit its particle."""
    slot, mark = lax.iota(jnp.int32, place.shape[1]), jnp.where(live, place, -np.int32(1))
    return ((mark[:, :, None] == mark[:, None, :]) & (slot < slot[:, None])).sum(-1, jnp.int32)
