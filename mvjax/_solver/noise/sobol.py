"""Noise that is spread evenly over a system's particles: randomised quasi-Monte Carlo.

Particle i takes the i-th point of Sobol's sequence, and each random number of its path is one
dimension of that point. Every dimension has a random digital shift of its own. So each particle
keeps its exact law and systems stay independent, but a system's means scatter far less.

A dimension has one *direction* for each bit of i, and its number is the XOR of those whose bit is
set. The lowest set bit of the b-th direction is the b-th from the top, so each aligned block of 2^m
particles has one number in each of 2^m equal parts of (0, 1).
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.trees import take_last
from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Purpose, Stream, Words, word

# So many dimensions and bits have the directions of Joe and Kuo. The others have random ones.
_DIMENSIONS, _BITS = 256, 16
TURNS = 2  # So many of a particle's jumps in half a substep have dimensions for their marks.


class Sobol(eqx.Module):
    """Which dimension each random number takes. The start's come first, and then each substep's.

    Attributes:
        start: How many numbers the start of a particle takes.
        brownian: How many its Brownian increment takes.
        signs: How many the signs that stand for Lévy areas take.
        marks: How many one mark takes. With 0, jumps are drawn as in any other run.
        earlier: The substeps that the particles have taken on earlier clocks.
    """

    start: int = eqx.field(static=True)
    brownian: int = eqx.field(static=True)
    signs: int = eqx.field(static=True)
    marks: int = eqx.field(static=True)
    earlier: ArrayLike = np.uint32(0)

    @property
    def _per_half(self) -> int:
        """The dimensions of the jumps in half a substep: their count, and their marks."""
        return self.marks and 1 + TURNS * self.marks

    def of_start(self, stream: Stream, n: int, first: int, shape: tuple[int, ...]) -> "Dimensions":
        place = _places(first, shape)
        return Dimensions.of(stream.split(Purpose.SOBOL, 0), n, place, Counter.of(0), place)

    def of_brownian(self, stream: Stream, n: int, substep: Counter, shape: Any) -> "Dimensions":
        return self._of_substep(stream, n, substep, _places(0, shape))

    def of_signs(self, stream: Stream, n: int, substep: Counter, count: int) -> "Dimensions":
        place = _places(self.brownian + 2 * self._per_half, (count,))
        return self._of_substep(stream, n, substep, place)

    def of_count(self, stream: Stream, n: int, substep: Counter, half: Array) -> "Dimensions":
        return self._of_substep(stream, n, substep, self.brownian + half * self._per_half)

    def of_mark(
        self,
        stream: Stream,
        n: int,
        substep: Counter,
        half: Array,
        turn: Array,
        first: int,
        shape: Any,
    ) -> "Dimensions":
        own = self.brownian + half * self._per_half + 1 + turn * self.marks
        later = 2**20 + (2 * turn + half) * self.marks
        place = jnp.where(turn < TURNS, own, later) + _places(first, shape)
        return self._of_substep(stream, n, substep, place)

    def _of_substep(self, stream: Stream, n: int, substep: Counter, place: Any) -> "Dimensions":
        width = self.brownian + 2 * self._per_half + self.signs
        before = jnp.minimum(word(substep.low) + self.earlier, _DIMENSIONS)
        row = jnp.where(place < width, self.start + before * width + word(place), _DIMENSIONS)
        return Dimensions.of(stream.split(Purpose.SOBOL, 1), n, place, substep, row)


def _places(first: int, shape: tuple[int, ...]) -> np.ndarray:
    return first + np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


class Dimensions(eqx.Module):
    """An array of dimensions: their `(..., bits)` directions, and the two words of their shifts."""

    directions: Array
    shift: Words

    @classmethod
    def of(cls, stream: Stream, n: int, place: Any, substep: Counter, row: Any) -> "Dimensions":
        """For `n` particles. `place` and `substep` name the dimensions, and `row` numbers them."""
        bit = np.arange(max((n - 1).bit_length(), 1), dtype=np.uint32)
        place, row = word(place)[..., None], word(row)[..., None]
        random, _ = stream.bits(Counter(bit + 1, place), substep, STEP_ROUNDS)
        listed = take_last(_table(), jnp.minimum(row, _DIMENSIONS) * _BITS + bit)
        is_listed = (row < _DIMENSIONS) & (bit < _BITS)
        shift = stream.bits(Counter(word(0), place), substep, STEP_ROUNDS)
        return cls(jnp.where(is_listed, listed, (random | 1) << (31 - bit)), shift)

    def words(self, particles: Array) -> Words:
        """Each of these particles' bits for `two_sided_uniform`, `(..., particles)`.

        The upper half is mirrored, so that a quantile rises with the number.
        """
        first = self.numbers(particles)
        first = jnp.where(first >> 31 != 0, first ^ (2**31 - 1), first)
        return first, jnp.broadcast_to(self.shift[1], first.shape)

    def numbers(self, particles: Array) -> Array:
        """Each of these particles' numbers, in units of 2^-32."""
        first = self.shift[0]
        for bit in range(self.directions.shape[-1]):
            direction = self.directions[..., bit : bit + 1]
            first = jnp.where(particles & (1 << bit) != 0, first ^ direction, first)
        return first

    def ranked(self, first: Array, size: int, rank: Array) -> tuple[Array, Array]:
        """In a block of `size` from the particle `first` on: who has a `rank`, and its number.

        There must be one dimension. Its triangular directions are solved from the last one back.
        """
        bits, found = size.bit_length() - 1, self.numbers(first)
        place = jnp.zeros_like(rank)
        for bit in reversed(range(bits)):
            differs = ((found >> (31 - bit)) ^ (rank >> (bits - 1 - bit))) & 1
            found = jnp.where(differs != 0, found ^ lax.index_in_dim(self.directions, bit), found)
            place |= differs << bit
        return place, found


@functools.cache
def _table() -> np.ndarray:
    """SciPy's directions, row after row. In its order, point 2^(b+1) - 1 is the b-th of them."""
    from scipy.stats import qmc

    points, columns = qmc.Sobol(_DIMENSIONS, scramble=False), []
    for bit in range(_BITS):
        columns.append(points.fast_forward(2 ** (bit + 1) - 1 - points.num_generated).random()[0])
    return (np.transpose(columns) * 2.0**32).astype(np.uint32).ravel()
