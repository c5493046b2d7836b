"""The exponential function and those that follow from it, as polynomials, which vectorise."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.polynomials import Polynomial, about_zero
from mvjax._compiler.rewrites.powers import log

# log 2 in two pieces. The first has so few bits that its multiples are exact.
_LOG_2 = {
    32: (0.693359375, -2.1219444005469057e-4),
    64: (0.6931471803691238, 1.9082149292705877e-10),
}


def exp(x: Array) -> Array:
    half, excess = _parts(x)
    return (2 + 2 * excess) * half


def expm1(x: Array) -> Array:
    half, excess = _parts(x)
    return 2 * (half * excess + (half - 0.5))


def tanh(x: Array) -> Array:
    grown = expm1(2 * lax.min(x, x.dtype.type(20)))
    return grown / (grown + 2)


def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def sinh(x: Array) -> Array:
    grown = expm1(abs(x) / 2)  # Of half of x, or it would overflow before the result does.
    shrunk = grown / (grown + 1)
    value = (grown + shrunk) * (1 + (grown - shrunk) / 2)
    return jnp.copysign(jnp.where(grown == jnp.inf, grown, value), x)


def cosh(x: Array) -> Array:
    root = exp(abs(x) / 2)
    return root * (root / 2) + 0.5 / (root * root)


def log1p(x: Array) -> Array:
    """The logarithm of the rounded 1 + x, plus the first-order effect of that rounding."""
    rounded = 1 + x
    is_regular = (rounded > 0) & (rounded < jnp.inf)
    return log(rounded) + jnp.where(is_regular, (x - (rounded - 1)) / rounded, 0)


def _parts(x: Array) -> tuple[Array, Array]:
    """For e^x = 2^k (1 + excess), half of 2^k and the excess. The half can hold the largest k."""
    info, number = jnp.finfo(x.dtype), x.dtype.type
    reach = (2.1 - info.maxexp) * math.log(2), (info.maxexp + 0.4) * math.log(2)
    x = lax.clamp(number(reach[0]), x, number(reach[1]))
    # Adding this rounds to a whole number, and leaves k - 1 as a biased exponent in the last bits.
    shift = 1.5 * 2.0**info.nmant + info.maxexp - 2
    shifted = x * (1 / math.log(2)) + shift
    count, (high, low) = shifted - shift, _LOG_2[info.bits]
    rest = x - count * high - count * low
    bits = lax.bitcast_convert_type(shifted, np.dtype(f"int{info.bits}")) << info.nmant
    return lax.bitcast_convert_type(bits, x.dtype), rest + rest * rest * _series(info.bits)(rest)


@functools.cache
def _series(bits: int) -> Polynomial:
    """(e^x - 1 - x) / x², for |x| up to half of log 2."""
    taylor = Polynomial(0.0, [1 / math.factorial(k) for k in range(2, 14)])
    return taylor if bits == 64 else about_zero(taylor, 4, -0.35, 0.35)  # type: ignore[arg-type]
