"""From random bits to draws of a law. Particles lie along the last axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mvjax._equation.laws import Product, Rows, Sampler, draw_shape, inversion, sample_of
from mvjax._solver.noise.bits import (
    STEP_ROUNDS,
    Counter,
    Purpose,
    Stream,
    Words,
    name_word,
    two_sided_uniform,
    uniform,
)
from mvjax._solver.noise.path import NoisePath

_USUAL_DEPTH = 3.0  # About half of the draws from far tails lie less deep.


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

    A law that is drawn by inversion takes its bits from `words(first, shape)`, if that is given
    and has room: one number for each coordinate.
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
        if words and math.prod(direct.uniforms) <= math.prod(draw_shape(law)):
            bits = words(first, direct.uniforms)
        else:
            bits = coordinates(stream, purpose, direct.uniforms).bits(particles, step, rounds)
        values = jax.vmap(direct.invert, -1, -1)(*two_sided_uniform(bits, dtype))
        return values.astype(dtype)
    data = jnp.stack(stream.split(purpose).bits(particles, step), axis=-1)
    keys = jax.random.wrap_key_data(data, impl="threefry2x32")
    return jax.vmap(lambda key: sample_of(law, key).astype(dtype), out_axes=-1)(keys)


def draw_with_far_tails(
    law: Sampler, stream: Stream, name: Counter, step: Counter, dtype: Any, share: Any, depth: Any
) -> tuple[Array, Array]:
    """Draws of which a `share` follows the law. The others have one coordinate far in a tail.

    A draw lies at the depth e if the law puts exp(-e) / 2 beyond it. The far ones have a density in
    proportion to 1 / (e + 3)², up to `depth`. With each draw comes the chance that it is the law's.
    """
    if (direct := inversion(law, far=True)) is None:
        values = draw(law, stream, Purpose.MARK, name, step, dtype)
        return values, jnp.full(values.shape[-1], share, dtype)
    bits = coordinates(stream, Purpose.MARK, direct.uniforms).bits(name, step, STEP_ROUNDS)
    (upper, p), count = two_sided_uniform(bits, dtype), math.prod(direct.uniforms)
    choice = uniform(stream.split(Purpose.CHOICE).bits(name, step, STEP_ROUNDS)[0], dtype)
    place = jnp.minimum(jnp.floor((choice - share) / (1 - share) * count), count - 1)
    is_far = place == np.arange(count, dtype=dtype).reshape(*direct.uniforms, 1)
    mass = depth / (depth + _USUAL_DEPTH)
    e = jnp.where(is_far, _USUAL_DEPTH / (1 / (2 * p * mass) - 1), -jnp.log(2 * p))
    ratio = jnp.where(
        is_far | (e <= depth), _USUAL_DEPTH / mass / (e + _USUAL_DEPTH) ** 2 * jnp.exp(e), 0
    )
    values = jax.vmap(direct.invert, -1, -1)(upper, jnp.where(is_far, jnp.exp(-e) / 2, p))
    return values.astype(dtype), share / (share + (1 - share) * ratio.reshape(count, -1).mean(0))
