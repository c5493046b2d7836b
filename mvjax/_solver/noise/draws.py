"""From random bits to draws of a law. Particles lie along the last axis."""

import math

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
    name_word,
    two_sided_uniform,
)


def coordinates(stream: Stream, purpose: Purpose, shape: tuple[int, ...]) -> Stream:
    """A stream for each coordinate of one draw, ready to broadcast against the particles."""
    index = np.arange(math.prod(shape)).reshape(*shape, 1) if shape else 0
    return stream.split(purpose, index)


def draw(
    law: Sampler | Rows,
    stream: Stream,
    purpose: Purpose,
    particles: Counter,
    step: Counter,
    dtype: DTypeLike,
) -> Array:
    """One draw for each particle."""
    if isinstance(law, Rows):
        rows = jnp.asarray(law.values, dtype).at[particles.low].get(mode="clip")
        return jnp.moveaxis(rows, 0, -1)
    if isinstance(law, Product):

        def part(name: str) -> Array:
            own = stream.split(purpose, name_word(name))
            values = draw(law.parts[name], own, purpose, particles, step, dtype)
            return values.reshape(-1, values.shape[-1])

        return jnp.concatenate([*map(part, law.names)])
    if direct := inversion(law):
        rounds = 20 if purpose is Purpose.INITIAL else STEP_ROUNDS
        bits = coordinates(stream, purpose, direct.uniforms).bits(particles, step, rounds)
        values = jax.vmap(direct.invert, -1, -1)(*two_sided_uniform(bits, dtype))
        return values.astype(dtype)
    words = jnp.stack(stream.split(purpose).bits(particles, step), axis=-1)
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key: sample_of(law, key).astype(dtype), out_axes=-1)(keys)
