"""Powers and logarithms as polynomials, which vectorise."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.polynomials import Polynomial, about_zero, exponent_and_mantissa, log1p_ratio

_ENDLESS = 2.0**70  # Any power beyond this acts as an infinite one does.


def log(x: Array) -> Array:
    exponent, mantissa = exponent_and_mantissa(x)
    value = (exponent + _log2(mantissa)) * math.log(2)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def power(x: Array, p: Array) -> Array:
    """x^p, with the special cases of C's `pow`. Most depend on p alone, and cost little."""
    size, is_whole, is_odd = abs(x), p == jnp.floor(p), p / 2 != jnp.floor(p / 2)
    at_zero = jnp.where(p > 0, 0, jnp.where(p < 0, jnp.inf, 1 + p))
    top, bottom = _as_fraction(size, lax.clamp(-p.dtype.type(_ENDLESS), p, p.dtype.type(_ENDLESS)))
    top = jnp.where(x < 0, top * jnp.where(is_whole, 1, jnp.nan), top)
    top = jnp.where(size == 0, at_zero, jnp.where(size == jnp.inf, 1 / at_zero, top))
    top = jnp.where(is_whole & is_odd, jnp.copysign(top, x), top)
    top = jnp.where(jnp.isnan(x) & (p != 0), x, top)
    is_one = (x == 1) & jnp.isnan(p)
    # XLA stores a quotient and does not compute it again in each kernel, as it does for its own
    # power.
    return jnp.where(is_one, 1, top) / jnp.where(is_one, 1, bottom)


def _as_fraction(x: Array, p: Array) -> tuple[Array, Array]:
    """x^p for a positive x, as a numerator that is a power of 2 and a denominator near 1."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent, mantissa = exponent_and_mantissa(x)
    # p's leading bits times the exponent are exact, so a huge or tiny x loses no digits.
    leading = lax.bitcast_convert_type(lax.bitcast_convert_type(p, integer) & -(2**12), x.dtype)
    large, small = leading * exponent, (p - leading) * exponent + p * _log2(mantissa)
    whole = jnp.floor(large + small)
    rest = (large - whole) + small
    rest = jnp.where(abs(rest) > 2, 0, rest)  # Only where the result is 0 or infinite anyway.
    whole = jnp.where(whole < info.maxexp, whole, info.maxexp)
    whole = jnp.where(whole > 1 - info.maxexp, whole, 1 - info.maxexp)
    # Adding 2^nmant puts a whole number into the last bits of the mantissa.
    biased = lax.bitcast_convert_type(whole + (2.0**info.nmant + info.maxexp - 1), integer)
    top = lax.bitcast_convert_type(biased << info.nmant, x.dtype)
    return top, 1 + rest * _halving(info.bits)(rest)


def _log2(mantissa: Array) -> Array:
    """The binary logarithm of a number between √½ and √2."""
    if mantissa.dtype == jnp.float32:
        return (mantissa - 1) * log1p_ratio(1 / math.log(2))(mantissa - 1)
    ratio = (mantissa - 1) / (mantissa + 1)
    return ratio * Polynomial(0.0, [2 / math.log(2) / k for k in range(1, 22, 2)])(ratio * ratio)


@functools.cache
def _halving(bits: int) -> Polynomial:
    """A polynomial for (2^-x - 1) / x, from 0 to 1."""
    if bits == 32:
        return about_zero(lambda x: math.expm1(-x * math.log(2)) / x, 5, 0, 1)
    return Polynomial(0.0, [(-math.log(2)) ** k / math.factorial(k) for k in range(1, 17)])
