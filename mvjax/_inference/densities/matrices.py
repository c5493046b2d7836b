"""Many small matrices at once, as `(d, d, ...)`. Sums over d are unrolled, so that they fuse.

In float64, XLA's `rsqrt` is a scalar call that slows its whole kernel, so it is `sqrt(1 / x)` here.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The terms of the exponential's series, and the largest argument that they are summed at.
_TERMS = 8
_REACH = 0.25


def added(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def applied(a: Array, x: Array) -> Array:
    return added(a[:, k] * x[k] for k in range(len(x)))


def product(a: Array, b: Array) -> Array:
    return added(a[:, k, None] * b[k] for k in range(len(b)))


def outer(x: Array) -> Array:
    return x[:, None] * x


def congruence(a: Array, cov: Array) -> Array:
    """A C Aᵀ."""
    return product(product(a, cov), a.swapaxes(0, 1))


def identity_like(a: Array) -> Array:
    return jnp.broadcast_to(np.eye(len(a)).reshape(*a.shape[:2], *[1] * (a.ndim - 2)), a.shape)


def square_root(cov: Array) -> Array:
    """Cholesky's factor. A direction without variance gets a column of zeros."""
    rest, columns = cov, []
    for k in range(len(cov)):
        varies = rest[k, k] > 1e-13 * jnp.abs(cov[k, k])
        columns.append(rest[:, k] * jnp.where(varies, jnp.sqrt(1 / rest[k, k]), 0))
        rest = rest - outer(columns[-1])
    return jnp.stack(columns, axis=1)


def sigma_points(mean: Array, cov: Array) -> tuple[Array, np.ndarray]:
    """`(d, 2d + 1, ...)` points and weights, exact to degree 3, or on a line to degree 5."""
    d, reach = len(mean), max(len(mean), 3)
    pattern = reach**0.5 * np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])
    points = mean[:, None] + product(
        square_root(cov), pattern.reshape(d, -1, *[1] * (mean.ndim - 1))
    )
    return points, np.array([1 - d / reach, *[0.5 / reach] * (2 * d)])


def exponentials(a: Array, noise: Array, h: Array) -> tuple[Array, Array, Array]:
    """e^(Ah), and the integrals from 0 to h of e^(As) and of e^(As) D e^(Aᵀs), by scaling and
    squaring.
    """
    if len(a) == 1:
        z = a * h
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))  # XLA's expm1 is slow.
        mean = h * jnp.where(jnp.abs(z) < 4e-3, series, (jnp.exp(z) - 1) / z)
        decay = 1 + a * mean
        return decay, mean, noise * mean * (1 + decay) / 2
    pace = jnp.nan_to_num(_fastest_rate(a) * h, posinf=0).max()
    halvings = jnp.ceil(jnp.log2(jnp.clip(pace / _REACH, 1, 2.0**60)))
    h, one = h / 2**halvings, identity_like(a)

    def horner(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        step, turned = h / (_TERMS + 1 - k), product(a, sums[1])
        return one + step * product(a, sums[0]), noise + step * (turned + turned.swapaxes(0, 1))

    def doubled(_: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        decay, mean, cov = parts
        return product(decay, decay), mean + product(decay, mean), cov + congruence(decay, cov)

    mean, cov = (h * part for part in lax.fori_loop(0, _TERMS, horner, (one, noise)))
    return lax.fori_loop(0, halvings.astype(int), doubled, (one + product(a, mean), mean, cov))


def _fastest_rate(a: Array) -> Array:
    """About the largest |eigenvalue|, from products round cycles, which no unit changes."""
    power, rates = jnp.abs(a), []
    for length in range(2, min(len(a), 4) + 1):
        power = product(power, jnp.abs(a))
        rates.append(functools.reduce(jnp.maximum, [power[k, k] for k in range(len(a))]).max())
        rates[-1] **= 1 / length
    return functools.reduce(jnp.maximum, rates)
