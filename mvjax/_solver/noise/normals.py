"""Standard normals, by Box and Muller's method. Particles 2j and 2j + 1 share the j-th draw.

A pair needs one cipher call, one logarithm and one root, which is half of what two quantiles need.
Float64 adds 21 bits to each word from a second call, so that it refines float32's numbers.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mvjax._base.polynomials import Polynomial, about_zero, exponent_and_mantissa, log1p_ratio
from mvjax._compiler.runtime import interleave, no_fuse, on_cpu, tracing_for_gpu, tracing_for_native
from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Stream, word

# For more normals than this, the memory that separate kernels need is worth saving.
_MOST_APART = 2**24


@functools.partial(jax.jit, static_argnums=3)
def normal(stream: Stream, particles: Counter, step: Counter, dtype: DTypeLike) -> Array:
    """One standard normal for each of any particles."""
    # The step is mixed in and out again. Otherwise a CPU would store these for the whole loop.
    mask = word(0 if tracing_for_gpu() else step.low)
    mixed = word(particles.low) ^ mask
    pairs, is_even = Counter(particles.high, (mixed >> 1) ^ (mask >> 1)), mixed & 1 == mask & 1
    radius, cosine, sine = _polar(_words(stream, pairs, step, dtype), dtype)
    return radius * jnp.where(is_even, cosine, sine)


@functools.partial(jax.jit, static_argnums=(2, 4))
def normals(stream: Stream, first: Any, count: int, step: Counter, dtype: DTypeLike) -> Array:
    """`normal` for `count` particles from an even `first` on, all below 2^32.

    It computes pairs once.
    """

    def one_by_one() -> Array:
        return normal(stream, Counter(word(0), first + lax.iota(jnp.uint32, count)), step, dtype)

    def words(stream: Stream, first: Array, step: Counter, which: int) -> Array:
        pairs = Counter(word(0), (first >> 1) + lax.iota(jnp.uint32, -(-count // 2)))
        return interleave(*_words(stream, pairs, step, dtype)[which])

    def from_words(*both: Array) -> Array:
        radius, cosine, sine = _polar([(w[..., 0], w[..., 1]) for w in both], dtype)
        return interleave(radius * cosine, radius * sine)

    def in_pairs() -> Array:
        # Two short chains of dependent instructions run faster than one long one.
        calls = [functools.partial(words, which=k) for k in range(_calls(dtype))]
        both = no_fuse(from_words, *(no_fuse(f, stream, word(first), step) for f in calls))
        return both.reshape(*both.shape[:-2], -1)[..., :count]

    if tracing_for_native():
        return in_pairs()
    if count * jnp.size(stream.first) > _MOST_APART:
        return one_by_one()
    return on_cpu(in_pairs, one_by_one)


def _calls(dtype: DTypeLike) -> int:
    return 2 if dtype == jnp.float64 else 1


def _words(stream: Stream, pairs: Counter, step: Counter, dtype: DTypeLike) -> list[Any]:
    """The bits of each pair.

    Float64 takes a second call, told apart by the counter's free top bit.
    """
    counters = Counter(*pairs), Counter(pairs.high, pairs.low | word(2**31 - 1) + 1)
    return [stream.bits(each, step, STEP_ROUNDS) for each in counters[: _calls(dtype)]]


def _polar(words: list[Any], dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """A signed radius from the first word. From the second, a cosine and sine on a half circle."""
    first, second = (lax.bitcast_convert_type(w, jnp.int32) for w in words[0])
    within = [((w >> 11).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-21 for w in words[-1]]
    finer = within if len(words) > 1 else [0.5, 0.5]
    log, sine, cosine = _polynomials(jnp.finfo(dtype).bits)
    exponent, mantissa = exponent_and_mantissa((first & 0x7FFFFFFF).astype(dtype) + finer[0])
    excess = mantissa - 1
    radius = jnp.sqrt((31 - exponent) * (2 * math.log(2)) + excess * log(excess))
    radius *= jnp.where(first < 0, -1, 1).astype(dtype)
    # In right angles. Were the product last, XLA could pull it out of the powers, which overflow.
    angle = second.astype(dtype) * 2.0**-31 + finer[1] * 2.0**-31
    square = angle * angle
    return radius, cosine(square), angle * sine(square)


@functools.cache
def _polynomials(bits: int) -> tuple[Polynomial, Polynomial, Polynomial]:
    """-2 log(1 + x) / x, and the sine over the angle and the cosine as functions of its square."""
    log_degree, degree = (7, 4) if bits == 32 else (18, 8)
    return (
        log1p_ratio(-2, log_degree),
        about_zero(lambda s: math.sin(math.pi / 2 * s**0.5) / s**0.5, degree, 0, 1),
        about_zero(lambda s: math.cos(math.pi / 2 * s**0.5), degree, 0, 1),
    )
