"""The definition of a key's Poisson events, which `events` and `precount` both compute.

The particles form fixed blocks. By superposition, a block's events in one substep are a single
Poisson process, and each event picks its particle uniformly. The event in a block's k-th slot comes
an exponential gap after the one before. Gaps are whole ticks, so that adding them up is exact and
the events do not depend on N, on the devices or on the order of the additions.

The first blocks are short, so that a small system does not pay for a long one.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import take_last
from mvjax._solver.noise.bits import Counter, exponential, word
from mvjax._solver.noise.path import Instant, NoisePath

BLOCK_BITS = 12
BLOCK = 2**BLOCK_BITS
SHORT_BLOCKS = (16, 64, 256, 1024, 2048)  # Where each ends. The first long one follows.
TICKS = 2**26  # In one substep.
SLOTS = 32  # So many gaps, and one cell more, fit in 32 bits.
MOST_JUMPS_PER_STEP = 1000


class Events(NamedTuple):
    """Candidate jumps, in flat `(E,)` arrays. Those that are not `live` must have no effect."""

    live: Array
    particle: Array  # Its index on this device. Out of range if it is not live.
    when: Instant
    name: Counter  # With `substep`, the counters for the event's own draws.
    substep: Counter
    mark_words: Any = None  # The `words` from which to `draw` the marks, if they are Sobol's.

    @classmethod
    def of(
        cls, noise: NoisePath, live: Array, index: Array, name: Counter, substep: Any, tick: Array
    ) -> "Events":
        """From `(blocks, slots)` arrays. `substep` counts from the origin of `noise`."""
        index = jnp.where(live, index, noise.shard.size).astype(jnp.int32).ravel()
        when = Instant(substep, jnp.minimum(tick, TICKS).ravel().astype(noise.dtype) / TICKS)
        name = Counter(name.high.ravel(), name.low.ravel())
        return cls(index < noise.shard.size, index, when, name, noise.substep(substep))


class Blocks(NamedTuple):
    """The blocks that a device computes. Each field is `(blocks, 1)`.

    A block draws positions below its `size`. Those below `taken` belong to a shorter block, and are
    dropped.
    """

    name: Any
    size: Any
    taken: Any
    offset: Array  # From a position in the block to the index on this device. It may wrap round.

    @classmethod
    def of(cls, noise: NoisePath) -> "Blocks":
        """The short blocks that the system reaches, and the long ones that a device may touch."""
        shard, first = noise.shard, noise.first_particle
        short = [(a, b) for a, b in itertools.pairwise((0, *SHORT_BLOCKS)) if a < shard.n]
        span = shard.size + (0 if shard.axis is None else BLOCK - 1)  # It may begin inside one.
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
        return cls(*(xp.concatenate([*map(xp.uint32, parts)])[:, None] for parts in columns))

    @classmethod
    def numbered(cls, noise: NoisePath, number: Array) -> "Blocks":
        """One block of a tile. The short ones are counted first."""
        ends = np.array([0, *SHORT_BLOCKS, BLOCK, BLOCK], np.uint32)
        is_short, long = number < len(SHORT_BLOCKS), number - len(SHORT_BLOCKS)
        start, size = (take_last(ends, number + k) for k in (0, 1))
        columns = (
            jnp.where(is_short, size + np.uint32(2**31), long),
            size,
            start & (BLOCK - 1),
            jnp.where(is_short, 0, long * BLOCK) - noise.first_particle.low,
        )
        return cls._make(column.reshape(1, 1) for column in columns)

    def names(self, slot: Array) -> Counter:
        """The counter that tells an event from the others in its substep."""
        return Counter(slot, jnp.broadcast_to(self.name, slot.shape))

    def expected(self, noise: NoisePath, rate: Array) -> Array:
        """Each block's mean number of events in a substep."""
        each = lax.stop_gradient(rate * noise.noise_dt).astype(jnp.float32)
        # A rate that is out of range is reported by the caller. Here it must only not hang.
        is_sound = (each > 0) & (each <= 2 * MOST_JUMPS_PER_STEP)
        return self.size.astype(jnp.float32) * jnp.where(is_sound, each, 0)

    def targets(self, noise: NoisePath, bits: Array) -> tuple[Array, Array, Array]:
        """From events' second words: the position in the block, the local index, and if it is
        local.
        """
        place = bits & (self.size - 1)
        index = self.offset + place
        return place, index, (place >= self.taken) & (index < _real_count(noise))


def block_range(noise: NoisePath) -> list[Any]:
    """The numbers of the first and the last block that a tile touches."""
    first = word(noise.first_particle.low)
    ends = first, first + _real_count(noise) - 1
    return [sum(word(k >= end) for end in SHORT_BLOCKS) + (k >> BLOCK_BITS) for k in ends]


def _real_count(noise: NoisePath) -> Any:
    """How many particles have events. A tile's padding has none."""
    shard = noise.shard
    return jnp.minimum(shard.n - noise.first_particle.low, shard.size) if shard.tile else shard.size


def longest_block(n: int) -> int:
    return next((end for end in SHORT_BLOCKS if n <= end), BLOCK)


def gaps(bits: Array, expected: Array) -> Array:
    """Exponential gaps in ticks, from events' first words. None is longer than a substep."""
    return word((jnp.minimum(exponential(bits) / expected, 1) * TICKS + 0.5).astype(jnp.int32))
