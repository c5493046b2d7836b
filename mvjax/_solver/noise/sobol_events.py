"""Poisson events whose counts and marks come from Sobol's points.

In each half of a substep, a particle's count is the Poisson quantile of one of its numbers. Those
that jump for the k-th time are thus the ones with the smallest numbers, and they are found by rank,
so the work goes by the events and not by the particles. An event's time is the middle of its half.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from mvjax._compiler.runtime import any_in_batch
from mvjax._solver.noise.bits import Counter, Words, uniform, word
from mvjax._solver.noise.blocks import BLOCK, SLOTS, Events
from mvjax._solver.noise.path import Instant, NoisePath

T = TypeVar("T")

MOST_SOBOL_JUMPS = 8  # For a particle and substep. With more, their counts matter little.


class _Cursor(NamedTuple):
    half: Array  # Counted in halves of a substep.
    turn: Array  # How many jumps these particles have had in this half.
    rank: Array  # The first that is still to be looked at.
    exactly: Array  # The chance of exactly `turn` + 1 jumps.
    at_least: Array  # That of so many or more.


def fold_sobol_events(
    noise: NoisePath,
    rate: Array,
    start: Instant,
    stop: Instant,
    apply: Callable[[T, Events], T],
    state: T,
) -> T:
    """`fold_events` between two multiples of half a substep. N must be a power of 2."""
    sobol, n, size = noise.sobol, noise.shard.n, min(noise.shard.size, BLOCK)
    assert sobol is not None
    offsets = size * lax.iota(jnp.uint32, noise.shard.size // size)[:, None]
    slots = min(max(size // 32, 4), 2 * SLOTS, size)
    mean = jnp.asarray(rate * noise.noise_dt / 2, jnp.float32)
    first, last = (word(2 * each.in_substeps(noise.dtype)) for each in (start, stop))

    def begin(half: Array) -> _Cursor:
        return _Cursor(half, word(0), word(0), mean * jnp.exp(-mean), -jnp.expm1(-mean))

    def one_round(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        (half, turn, rank, exactly, at_least), state = carry
        substep, block = noise.substep(half >> 1), noise.first_particle.low + offsets
        ranks = rank + lax.broadcasted_iota(jnp.uint32, (len(offsets), slots), 1)
        place, bits = sobol.of_count(noise.stream, n, substep, half & 1).ranked(block, size, ranks)
        live, particle = uniform(bits, jnp.float32) < at_least, (block + place).ravel()

        def mark_words(first: int, shape: tuple[int, ...]) -> Words:
            where = noise.stream, n, substep, half & 1, turn
            return sobol.of_mark(*where, first, shape).words(particle)

        index = jnp.where(live, offsets + place, noise.shard.size).astype(jnp.int32).ravel()
        middle = jnp.full(index.shape, (half & 1) / 2 + 0.25, noise.dtype)
        when = Instant((half >> 1).astype(jnp.int32), middle)
        name = Counter(jnp.broadcast_to(2 * turn + (half & 1), particle.shape), particle)
        state = apply(state, Events(live.ravel(), index, when, name, substep, mark_words))

        # The bound holds for Poisson's law, and keeps rounding from stalling the tail.
        share = mean / (turn + 2).astype(jnp.float32)
        rest = jnp.minimum(at_least - exactly, share * at_least)
        has_more = (rank + slots < size) & ((rank + slots).astype(jnp.float32) < at_least * size)
        goes_on = any_in_batch((rank > 0) | (uniform(bits, jnp.float32) < rest))
        further = _Cursor(half, turn, rank + slots, exactly, at_least)
        next_turn = _Cursor(half, turn + 1, word(0), share * exactly, rest)
        options = zip(further, next_turn, begin(half + 1), strict=True)
        chosen = (jnp.where(has_more, a, jnp.where(goes_on, b, c)) for a, b, c in options)
        return _Cursor(*chosen), state

    return lax.while_loop(lambda carry: carry[0].half < last, one_round, (begin(first), state))[1]
