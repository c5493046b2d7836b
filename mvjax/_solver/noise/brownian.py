"""Brownian motion: one normal for each substep of the noise grid, and a bridge inside a substep."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.polynomials import exponent_and_mantissa, log1p_ratio
from mvjax._base.trees import take_last
from mvjax._equation.laws import normal_quantile
from mvjax._solver.noise.bits import Counter, Purpose, Stream, exponential, two_sided_uniform
from mvjax._solver.noise.draws import coordinates
from mvjax._solver.noise.normals import normal
from mvjax._solver.noise.path import Instant, NoisePath

BRIDGE_DEPTH = 12


def brownian(
    noise: NoisePath,
    shape: tuple[int, ...],
    until: Instant,
    *,
    index: Array | None = None,
    common: bool = False,
) -> Array:
    """W(until) - W(origin), of shape `(*shape, particles)`, or `(*shape, 1)` if common."""
    particles = _everyone() if common else noise.particles(index)

    def whole(substep: ArrayLike) -> Array:
        if noise.node and (known := noise.node.common if common else noise.node.own) is not None:
            return known if common or index is None else take_last(known, index)
        return standard_normals(noise, shape, noise.substep(substep), index=index, common=common)

    total = jnp.zeros((*shape, len(particles.low)), noise.dtype)
    if isinstance(until.substep, int) and until.substep <= 1:
        total = whole(0) if until.substep else total
    else:
        total = lax.fori_loop(0, until.substep, lambda substep, w: w + whole(substep), total)
    if until.fraction is not None:
        total += until.fraction * whole(until.substep)
        total = _add_bridge(total, noise, _stream(noise, shape, common), particles, until)
    return jnp.sqrt(noise.noise_dt) * total


def standard_normals(
    noise: NoisePath,
    shape: tuple[int, ...],
    name: Counter,
    *,
    index: Array | None = None,
    common: bool = False,
) -> Array:
    """The path's normals for the substep or the node of this `name`."""
    if noise.sobol and not common:
        dimensions = noise.sobol.of_brownian(noise.stream, noise.shard.n, name, shape)
        words = dimensions.words(noise.particles(index).low)
        return normal_quantile(*two_sided_uniform(words, noise.dtype))
    stream = _stream(noise, shape, common)
    if common or index is not None:
        return normal(stream, _everyone() if common else noise.particles(index), name, noise.dtype)
    return noise.normals(stream, name)


def _stream(noise: NoisePath, shape: tuple[int, ...], common: bool) -> Stream:
    return coordinates(noise.stream, Purpose.COMMON if common else Purpose.BROWNIAN, shape)


def _add_bridge(
    total: Array, noise: NoisePath, stream: Stream, particles: Counter, until: Instant
) -> Array:
    """Add a standard bridge by Lévy's construction, so that all times lie on one path.

    The last level has the variance that the series leaves over. So one time always has the exact
    law, and several do if they are at least 2^-BRIDGE_DEPTH of a substep apart.
    """
    substep, fraction = noise.substep(until.substep), until.fraction

    def add_level(level: Array, total: Array) -> Array:
        pieces = (1 << level).astype(total.dtype)
        piece = jnp.floor(fraction * pieces)
        within = fraction * pieces - piece
        hat = jnp.minimum(within, 1 - within)
        height = jnp.where(level < BRIDGE_DEPTH, hat, jnp.sqrt(within * (1 - within)))
        if noise.node:  # Shorter steps would split the step by the same normals.
            own, name = stream, substep.shifted_left(level).plus(piece)
        else:
            own, name = stream.split(Purpose.BRIDGE, pieces + piece), substep
        return total + height * lax.rsqrt(pieces) * normal(own, particles, name, total.dtype)

    return lax.fori_loop(0, BRIDGE_DEPTH + 1, add_level, total)


def area_signs(noise: NoisePath, count: int) -> Array:
    """Independent signs, `(count, particles)`, which stand in for Lévy areas in weak schemes."""
    if noise.sobol and count <= noise.sobol.signs:
        dimensions = noise.sobol.of_signs(noise.stream, noise.shard.n, noise.origin, count)
        bits, _ = dimensions.words(noise.particles().low)
    else:
        stream = coordinates(noise.stream, Purpose.AREA, (count,))
        bits, _ = stream.bits(noise.particles(), noise.origin)
    return jnp.where(bits >> 31, 1, -1).astype(noise.dtype)


def stage_normals(
    noise: NoisePath, shape: tuple[int, ...], start: Instant, *, common: bool
) -> Array:
    """Standard normals that are no part of the path, with which a scheme splits an increment.

    A step that begins off the grid gets other ones, since an earlier run took the rest of it.
    """
    kind = 2 * (start.in_substeps(noise.dtype) > 0).astype(jnp.uint32) + common
    stream = coordinates(noise.stream.split(Purpose.STAGE, kind), Purpose.STAGE, shape)
    if common:
        return normal(stream, _everyone(), noise.origin, noise.dtype)
    return noise.normals(stream, noise.origin)


def bridge_exponentials(noise: NoisePath, axes: np.ndarray, start: Instant, upper: bool) -> Array:
    """Exponential numbers, `(axes, N)`, which set a Brownian bridge's minimum, or its maximum.

    They belong to the step, so a look ahead into it gets the same ones.
    """
    later = None if start.fraction is None else start.in_substeps(noise.dtype)
    stream = noise.stream.split(Purpose.WALL, int(upper)).after(Purpose.WALL, later)
    bits = noise.words(stream.split(Purpose.WALL, axes[:, None]), noise.origin)
    return exponential(bits).astype(noise.dtype)


def extreme_exponentials(noise: NoisePath, start: Instant, *, upper: bool) -> Array:
    """As `bridge_exponentials`, but one number for each particle, which all functionals share.

    A bridge that rises high seldom falls low, so the two sides take antithetic numbers. They have
    16 bits and three digits, which halves their cost and moves a mean extreme by under 0.01%.
    """
    later = None if start.fraction is None else start.in_substeps(noise.dtype)
    stream = noise.stream.split(Purpose.EXTREME).after(Purpose.EXTREME, later)
    levels = noise.half_words(stream, noise.origin).astype(jnp.int32).astype(jnp.float32)
    exponent, mantissa = exponent_and_mantissa(levels + 0.5 if upper else 65535.5 - levels)
    e = (16 - exponent) * math.log(2) + (mantissa - 1) * log1p_ratio(-1, 3)(mantissa - 1)
    return e.astype(noise.dtype)


def bridge_normals(
    noise: NoisePath, shape: tuple[int, ...], start: Instant, *, common: bool
) -> Array:
    """As `bridge_exponentials`, but standard normals, for bridges that must be correlated."""
    later = None if start.fraction is None else start.in_substeps(noise.dtype)
    stream = noise.stream.split(Purpose.SHARED_WALL, int(common)).after(Purpose.WALL, later)
    stream = coordinates(stream, Purpose.SHARED_WALL, shape)
    if common:
        return normal(stream, _everyone(), noise.origin, noise.dtype)[..., 0]
    return noise.normals(stream, noise.origin)


def _everyone() -> Counter:
    """The counter of the one particle whose noise is common to all."""
    return Counter(jnp.uint32(0), jnp.zeros(1, jnp.uint32))
