"""From random bits to draws of a law. Particles lie along the last axis."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mvjax._equation.laws import Product, Rows, Sampler, inversion, sample_of
from mvjax._solver.noise.bits import (
    STEP_ROUNDS,
    Counter,
    Purpose,
    Stream,
    Words,
    name_word,
    two_sided_uniform,
)
from mvjax._solver.noise.path import NoisePath


def coordinates(stream: Stream, purpose: Purpose, shape: tuple[int, ...]) -> Stream:
    """A stream for each coordinate of one draw, ready to broadcast against the particles."""
    index = np.arange(math.prod(shape)).reshape(*shape, 1) if shape else 0
    return stream.split(purpose, index)


def draw_start(law: Sampler, noise: NoisePath) -> Array:
    """This device's particles at the start."""
    stream, particles, sobol = noise.stream, noise.particles(), noise.sobol

    def words(first: int, shape: tuple[int, ...]) -> Words:
        assert sobol is not None
        return sobol.of_start(stream, noise.shard.n, first, shape).words(particles.low)

    where = stream, Purpose.INITIAL, particles, noise.origin
    return draw(law, *where, noise.dtype, words if sobol else None)


def draw(
    law: Sampler | Rows,
    stream: Stream,
    purpose: Purpose,
    particles: Counter,
    step: Counter,
    dtype: DTypeLike,
    words: Callable[[int, tuple[int, ...]], Words] | None = None,
    first: int = 0,
) -> Array:
    """One draw for each particle.

    A law that is drawn by inversion takes its bits from `words(first, shape)`, if that is given.
    """
    if isinstance(law, Rows):
        rows = jnp.asarray(law.values, dtype).at[particles.low].get(mode="clip")
        return jnp.moveaxis(rows, 0, -1)
    if isinstance(law, Product):
        parts = []
        for name in law.names:
            own = stream.split(purpose, name_word(name))
            values = draw(law.parts[name], own, purpose, particles, step, dtype, words, first)
            parts.append(values.reshape(-1, values.shape[-1]))
            first += len(parts[-1])
        return jnp.concatenate(parts)
    if direct := inversion(law):
        rounds = 20 if purpose is Purpose.INITIAL else STEP_ROUNDS
        if words:
            bits = words(first, direct.uniforms)
        else:
            bits = coordinates(stream, purpose, direct.uniforms).bits(particles, step, rounds)
        values = jax.vmap(direct.invert, -1, -1)(*two_sided_uniform(bits, dtype))
        return values.astype(dtype)
    data = jnp.stack(stream.split(purpose).bits(particles, step), axis=-1)
    keys = jax.random.wrap_key_data(data, impl="threefry2x32")
    return jax.vmap(lambda key: sample_of(law, key).astype(dtype), out_axes=-1)(keys)
