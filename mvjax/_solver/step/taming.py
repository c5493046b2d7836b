"""Tamers that need only the value of a drift. They take 1 to be a natural size for x."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.checks import is_traced, is_zero
from mvjax._base.numerics import squared_norm


def divided(drift: Array, x: Array, growth: ArrayLike, dt: Array) -> Array:
    """The paper's tamer: drift / (1 + √dt |x|^q)."""
    return drift if is_zero(growth) else drift / (1 + jnp.sqrt(dt) * norm_to_the(growth, x))


def norm_to_the(power: Any, x: Array) -> Array:
    """|x|^power, but 0 for a power of 0, which asks for no taming."""
    square = squared_norm(x)
    if not is_traced(power) and power > 0 and power % 2 == 0:
        return square ** int(power // 2)
    # The inner `where` keeps the derivative finite at the kink, x = 0.
    active = (square > 0) & (power > 0)
    return jnp.where(active, jnp.where(active, square, 1) ** jnp.asarray(power / 2, x.dtype), 0)


def capped(drift: Array, x: Array, growth: Any, h: Array) -> Array:
    """Shorten the drift so that in a time h it moves x by at most (1 + |x|) / 2."""
    if is_zero(growth):
        return drift
    cap = (1 + jnp.max(jnp.abs(x))) / (2 * h)
    size = jnp.where(growth > 0, jnp.max(jnp.abs(drift)), 0)
    return drift * (cap / jnp.maximum(size, cap))
