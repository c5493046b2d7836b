"""The inverse normal CDF, in a form that vectorises: no branch and no library call.

With w = -log(4 p (1 - p)), the ratio of the quantile to (1 - 2p) is a smooth function of
sqrt(w + 2), so one polynomial covers the centre and the tail. (The variable w is from
M. Giles, "Approximating the erfinv function".) The logarithm is a polynomial too. Both are
Chebyshev interpolants, worked out on first use.
"""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.polynomials import Polynomial, exponent_and_mantissa, interpolate

_SHIFT = 2.0
_FARTHEST = 12.8  # Beyond this z, float32 cannot hold the chance.


def _quantile_ratio(root: float) -> float:
    w = root * root - _SHIFT
    centre = math.sqrt(-math.expm1(-w))  # 1 - 2p
    return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * centre)) / centre


@functools.cache
def _polynomials(bits: int) -> tuple[Polynomial, Polynomial]:
    log_degree, ratio_degree, smallest = (7, 13, 2.0**-33) if bits == 32 else (17, 39, 2.0**-54)
    roots = math.sqrt(_SHIFT), math.sqrt(_SHIFT - math.log(4 * smallest))
    return (
        interpolate(math.log, log_degree, math.sqrt(0.5), math.sqrt(2)),
        interpolate(_quantile_ratio, ratio_degree, *roots),
    )


@jax.jit
def tail_quantile(p: Array) -> Array:
    """The z with P(Z > z) = p, for p from 2^-33 (float32) or 2^-54 (float64) up to 1/2."""
    log, ratio = _polynomials(jnp.finfo(p.dtype).bits)
    exponent, mantissa = exponent_and_mantissa(p * (4 - 4 * p))
    return (1 - 2 * p) * ratio(jnp.sqrt(_SHIFT - exponent * math.log(2) - log(mantissa)))


def far_tail_quantile(p: Array) -> Array:
    """`tail_quantile` for any p above 0. Beyond its range, Mills's ratio gives five digits."""
    least = 2.0**-33 if p.dtype == jnp.float32 else 2.0**-54
    total = -2 * jnp.log(jnp.minimum(p, least)) - math.log(2 * math.pi)
    square = total - jnp.log(total)
    for _ in range(2):
        square = total - jnp.log(square) - 2 / (square + 2.5)
    return jnp.where(p < least, jnp.sqrt(square), tail_quantile(jnp.maximum(p, least)))


def normal_quantile(upper: Array, p: Array) -> Array:
    """The standard normal's quantile at 1 - p where `upper`, and otherwise at p."""
    z = tail_quantile(p)
    return jnp.where(upper, z, -z)


@functools.cache
def _mills_ratio(bits: int) -> Polynomial:
    """P(Z > z) exp(z² / 2), as a function of 4 / (4 + z)."""

    def ratio(t: float) -> float:
        z = 4 / t - 4
        return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2)

    return interpolate(ratio, 10 if bits == 32 else 22, 4 / (4 + _FARTHEST), 1.0)


def tail_chance(z: Array) -> Array:
    """P(Z > z) for z ≥ 0. Native code has no erfc."""
    z = jnp.minimum(z, _FARTHEST)
    return jnp.exp(-z * z / 2) * _mills_ratio(jnp.finfo(z.dtype).bits)(4 / (4 + z))
