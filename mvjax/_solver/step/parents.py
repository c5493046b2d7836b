"""Whom each particle goes on from after a selection: its *parent*, by number among all particles.

A particle that has offspring stays in its place, so only the others are overwritten.
"""

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.trees import take_last
from mvjax._compiler.runtime import any_in_batch
from mvjax._equation.measure import Shard
from mvjax._solver.noise import Counter, NoisePath, Stream


def numbers(noise: NoisePath) -> Array:
    """The number of each of this device's particles among all of its system's."""
    return noise.particles().low.astype(jnp.int32)


def stratified(noise: NoisePath, stream: Stream, time: Counter, weights: Array) -> Array:
    """Stratified resampling (Kitagawa, 1996) of what whole copies leave of weights of mean 1.

    Those fractions are laid end to end, and each unit of that line has one random point. One point
    for all units would err alike in all periods of a start that repeats. The fractions add up in
    two 32-bit words, which lose no digits.
    """
    shard, whole = noise.shard, jnp.floor(weights)
    fractions = ((weights - whole) * 2.0**24).astype(jnp.uint32) << 8
    within = _running_sum(shard, fractions)
    overflows = (within < fractions).astype(jnp.uint32)
    unit = _running_sum(shard, overflows)

    def points_before(unit: Array, within: Array) -> Array:
        return unit + (stream.bits(Counter(jnp.uint32(0), unit), time)[0] < within)

    points = points_before(unit, within) - points_before(unit - overflows, within - fractions)
    offspring = whole.astype(jnp.int32) + points.astype(jnp.int32)
    is_free = only_real(shard, offspring == 0)
    copies = shard.gather(_running_sum(shard, jnp.maximum(offspring - 1, 0)))
    # Rounding in the weights may leave a few more free places than copies.
    rank = lax.rem(_running_sum(shard, is_free.astype(jnp.int32)) - 1, jnp.maximum(copies[-1], 1))
    return jnp.where(is_free & (copies[-1] > 0), _first_above(copies, rank), numbers(noise))


def among_living(
    noise: NoisePath, stream: Stream, time: Counter, is_dead: Array, is_wanted: Array
) -> Array:
    """If it `is_wanted`, each dead particle draws others until it has a living one."""
    shard, all_dead = noise.shard, noise.shard.gather(is_dead)

    def draw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, parents, seeks = carry
        words = noise.words(Stream(*stream.bits(Counter(jnp.uint32(0), turn), time)), time)
        drawn = Counter.of(0).plus_product(words, shard.n).high.astype(jnp.int32)
        parents = jnp.where(seeks, drawn, parents)
        return turn + 1, parents, seeks & take_last(all_dead, parents)

    start = jnp.uint32(0), numbers(noise), is_dead & is_wanted
    return lax.while_loop(lambda carry: any_in_batch(carry[2].any()), draw, start)[1]


def of_parents(shard: Shard, values: Array, parents: Array) -> Array:
    return take_last(shard.gather(values), parents)


def only_real(shard: Shard, values: Array) -> Array:
    """Values that are 0 for any padding."""
    real = shard.real()
    return values if real is None else jnp.where(real, values, jnp.zeros_like(values))


def _running_sum(shard: Shard, values: Array) -> Array:
    """Over all devices."""
    sums = lax.cumsum(values)
    if shard.axis is None:
        return sums
    totals = lax.all_gather(sums[-1:], shard.axis, tiled=True)
    is_earlier = jnp.arange(shard.devices) < lax.axis_index(shard.axis)
    return sums + jnp.where(is_earlier, totals, 0).sum(dtype=values.dtype)


def _first_above(ascending: Array, values: Array) -> Array:
    """A binary search, which has no loop, so that it fuses into one pass."""
    count = jnp.zeros_like(values)
    for bit in reversed(range(len(ascending).bit_length())):
        count += jnp.where(take_last(ascending, count + ((1 << bit) - 1)) <= values, 1 << bit, 0)
    return count
