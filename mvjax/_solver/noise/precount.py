"""Poisson events, counted for many steps ahead so that a step can take its own without a loop.

A step then has a fixed `JumpCapacity`. The count says whether all events fit into it. If they do
not, those steps find their events in rounds, so none is ever dropped.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Purpose, Words, word
from mvjax._solver.noise.blocks import SLOTS, TICKS, Blocks, Events, gaps, longest_block
from mvjax._solver.noise.path import Instant, NoisePath

T = TypeVar("T")

_RARELY = 0.1  # The share of the counts in which some particle may have more jumps than turns.
_JUMPS_PER_STEP = 1 / 64, 1 / 8, 1 / 3, 5 / 4
MOST_IN_TURN = 1 / 8  # Finding the turns takes time as the square of the slots.


def rounded_up_rate(jumps: float) -> float:
    """The least of a few rates that covers so many `jumps` a step, so few programs serve all."""
    return next(
        (jumps_per_step for jumps_per_step in _JUMPS_PER_STEP if jumps <= jumps_per_step), math.inf
    )


class JumpCapacity(NamedTuple):
    """Buffers for `jumps_per_step` jumps: `slots` events for each block, `turns` for a particle.

    With no `turns`, a particle's events can only be applied all at once, and not one after another.
    """

    jumps_per_step: float
    slots: int
    turns: int

    @classmethod
    def of(
        cls, jumps_per_step: float, n: int, particle_steps: int, *, in_turn: bool
    ) -> "JumpCapacity":
        """For a system of `n`, whose events are counted so many `particle_steps` ahead."""
        mean, turns = jumps_per_step * longest_block(n), int(in_turn)
        slots = math.ceil(mean + 6.5 * math.sqrt(mean) + 6)  # Exceeded less than once in 10^9.
        while turns and particle_steps * jumps_per_step ** (turns + 1) > _RARELY * math.factorial(
            turns + 1
        ):
            turns += 1
        return cls(jumps_per_step, slots if slots <= SLOTS else -(-slots // SLOTS) * SLOTS, turns)


def precount_jumps(
    noise: NoisePath, rate: Array, steps: int, capacity: JumpCapacity
) -> tuple[Array, Array]:
    """Each block's events in each of the next steps, `(steps, blocks, 1)`, and whether all fit.

    It adds up groups of gaps first, and then looks again at the group in which the step ends.
    """
    blocks, width = Blocks.of(noise), min(capacity.slots, SLOTS)
    substeps, expected = np.arange(steps)[:, None, None], blocks.expected(noise, rate)

    def gaps_at(slot: Any) -> Array:
        return gaps(_bits(noise, blocks.names(slot), substeps)[0], expected)

    firsts = np.arange(0, capacity.slots, width, dtype=np.uint32)[:, None, None, None]
    slots = firsts + lax.broadcasted_iota(jnp.uint32, (1, steps, len(blocks.name), width), 3)
    spans = jnp.minimum(gaps_at(slots).sum(-1, jnp.uint32, keepdims=True), TICKS)
    ended = jnp.cumsum(spans, 0, jnp.uint32) >= TICKS  # It may wrap, but only after the end.
    last = jnp.where(ended, firsts, capacity.slots).min(0)
    clock = jnp.where(firsts < last, spans, 0).sum(0, jnp.uint32)

    def count_next(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        clock = carry[0] + gaps_at(last + word(k))
        return clock, carry[1] + (clock < TICKS)

    _, counts = lax.fori_loop(0, width, count_next, (clock, last), unroll=8)
    fits = (last < capacity.slots).all()
    if capacity.turns:

        def most_turns(cell_and_counts: tuple[Array, Array]) -> Array:
            place, _, live, *_ = _candidates(noise, blocks, capacity.slots, *cell_and_counts)
            return jnp.where(live, _turn(place, live) + 1, 0).max()

        fits &= (
            lax.map(most_turns, (np.arange(steps), counts), batch_size=4).max() <= capacity.turns
        )
    return counts, fits


def precounted_events(
    noise: NoisePath, rate: Array, start: Instant, stop: Instant
) -> tuple[Events, Array]:
    """All events from `start` to `stop` in a step of one substep, and each one's turn."""
    assert noise.precounted is not None
    blocks, (counts, slots, _) = Blocks.of(noise), noise.precounted
    place, index, live, name, gap_bits = _candidates(noise, blocks, slots, 0, counts)
    tick = jnp.cumsum(gaps(gap_bits, blocks.expected(noise, rate)), -1, jnp.uint32)
    if start.fraction is not None:
        live &= tick >= word(start.in_substeps(noise.dtype) * TICKS)
    if stop.fraction is not None:
        live &= tick < word(stop.in_substeps(noise.dtype) * TICKS)
    return Events.of(noise, live, index, name, 0, tick), _turn(place, live).ravel()


def fold_precounted(
    noise: NoisePath,
    rate: Array,
    start: Instant,
    stop: Instant,
    apply: Callable[[T, Events], T],
    state: T,
    *,
    in_turn: bool,
) -> T:
    """`fold_events`, in a step whose events have been counted."""
    assert noise.precounted is not None
    events, turn = precounted_events(noise, rate, start, stop)
    if not in_turn:
        return apply(state, events)

    def one_turn(k: Array, state: T) -> T:
        live = events.live & (turn == k)
        particle = jnp.where(live, events.particle, noise.shard.size)
        return apply(state, events._replace(live=live, particle=particle))

    return lax.fori_loop(
        0, noise.precounted.turns, one_turn, state, unroll=noise.precounted.turns <= 3
    )


def _bits(noise: NoisePath, name: Counter, substep: Array | np.ndarray | int) -> Words:
    return noise.stream.split(Purpose.EVENT).bits(name, noise.substep(substep), STEP_ROUNDS)


def _candidates(
    noise: NoisePath, blocks: Blocks, slots: int, substep: Array | int, counts: Array
) -> tuple[Array, Array, Array, Counter, Array]:
    """Each slot's position, local index, whether it is live, its name and its gap's bits."""
    name = blocks.names(lax.broadcasted_iota(jnp.uint32, (len(blocks.name), slots), 1))
    gap_bits, place_bits = _bits(noise, name, substep)
    place, index, is_here = blocks.targets(noise, place_bits)
    return place, index, is_here & (name.high < counts), name, gap_bits


def _turn(place: Array, live: Array) -> Array:
    """For each event, how many earlier live ones hit the same particle."""
    slot, mark = lax.iota(jnp.int32, place.shape[1]), jnp.where(live, place, -np.int32(1))
    return ((mark[:, :, None] == mark[:, None, :]) & (slot < slot[:, None])).sum(-1, jnp.int32)
