"""Trigonometric functions as polynomials, which vectorise."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.polynomials import Polynomial, about_zero

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
SINE_REACH = {"float32": 2.0**22, "float64": 2.0**27}
_FEW = 64  # For fewer numbers than this, a branch costs more than it saves.


def sin(x: Array) -> Array:
    return _or_exact(lambda x, far: jnp.where(x == 0, x, _sine(x, 0.0, far)), lax.sin, x)


def cos(x: Array) -> Array:
    return _or_exact(lambda x, far: _sine(x, 0.5, far), lax.cos, x)


def sin_within_reach(x: Array) -> Array:
    """The sine, without a branch, of an x below `SINE_REACH`."""
    return jnp.where(x == 0, x, _sine(x, 0.0, x.dtype == jnp.float32))


def cos_within_reach(x: Array) -> Array:
    return _sine(x, 0.5, x.dtype == jnp.float32)


def tan(x: Array) -> Array:
    return sin(x) / cos(x)


def atan2(y: Array, x: Array) -> Array:
    """`jnp.arctan2`, to the precision of float32."""
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    ratio = jnp.where(low == high, jnp.sign(high), low / high)  # 0/0 and ∞/∞ have angles too.
    square = ratio * ratio
    angle = ratio + ratio * square * _arctangent()(square)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)


def atan(x: Array) -> Array:
    return atan2(x, jnp.ones_like(x))


def asin(x: Array) -> Array:
    return atan2(x, jnp.sqrt((1 - x) * (1 + x)))


def acos(x: Array) -> Array:
    return atan2(jnp.sqrt((1 - x) * (1 + x)), x)


def _or_exact(
    fast: Callable[[Array, bool], Array], exact: Callable[[Array], Array], x: Array
) -> Array:
    """`fast(x, far)` where x is small enough for it, and otherwise `exact(x)`.

    Mostly all of x is small, so the other branches never run.
    """
    reach = SINE_REACH[x.dtype.name]
    near, far = (2.0**12, reach) if x.dtype == jnp.float32 else (reach, None)

    def within(reach: float) -> Array:
        return jnp.where(abs(x) < reach, fast(x, reach == far), jnp.nan)

    def mended(y: Array, other: Callable[[], Array]) -> Array:
        def either() -> Array:
            return jnp.where(jnp.isnan(y), other(), y)

        return either() if x.size < _FEW else lax.cond(jnp.isnan(y.sum()), either, lambda: y)

    def beyond() -> Array:
        return exact(x) if far is None or x.size < _FEW else mended(within(far), lambda: exact(x))

    return mended(within(near), beyond)


def _sine(x: Array, shift: float, far: bool) -> Array:
    """sin(x + shift π), by Cody and Waite's reduction: π is taken off in pieces with exact
    multiples.

    If x is `far` out, the multiple itself is split in two: first its thousands, and then the rest.
    """
    pieces, series = _constants(jnp.finfo(x.dtype).nmant)
    many = _rounded(x * (2**-11 / math.pi)) * 2**11 if far else 0
    rest = x - many * pieces[0] - many * pieces[1] if far else x
    count = _rounded(rest * (1 / math.pi) + shift)
    for piece in pieces:
        x = (x - many * piece if far else x) - (count - shift) * piece
    square = x * x
    value = lax.clamp(x.dtype.type(-1), x + x * square * series(square), x.dtype.type(1))
    return jnp.where(count.astype(jnp.int32) & 1 == 0, value, -value)


def _rounded(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


@functools.cache
def _constants(mantissa: int) -> tuple[list[float], Polynomial]:
    """π in four pieces, and (sin x - x) / x³ as a function of x²."""
    pieces, rest = [], _PI
    for _ in range(3):
        unit = Fraction(2) ** (math.frexp(rest)[1] - (mantissa + 1) // 2)
        pieces.append(round(rest / unit) * unit)
        rest -= pieces[-1]
    if mantissa > 23:
        series = Polynomial(0.0, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)])
    else:
        series = about_zero(lambda s: (math.sin(s**0.5) / s**0.5 - 1) / s, 4, 0, math.pi**2 / 4)
    return [*map(float, [*pieces, rest])], series


@functools.cache
def _arctangent() -> Polynomial:
    """(atan x - x) / x³ as a function of x²."""
    return about_zero(lambda s: (math.atan(s**0.5) / s**0.5 - 1) / s, 8, 0, 1)
