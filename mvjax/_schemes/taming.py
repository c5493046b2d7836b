"""Two ways to rein in a superlinear drift."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._base.checks import is_traced
from mvjax._base.sums import squared_norm


def divided(drift: Array, x: Array, growth: Any, dt: Array) -> Array:
    """The paper's tamer: drift / (1 + √dt |x|^q)."""
    square = squared_norm(x)
    if not is_traced(growth) and growth % 2 == 0:
        return drift / (1 + jnp.sqrt(dt) * square ** int(growth // 2)) if growth else drift
    # The inner `where` keeps the derivative finite at the kink, x = 0.
    active = (square > 0) & (growth > 0)
    power = jnp.where(active, square, 1) ** jnp.asarray(growth / 2, x.dtype)
    return drift / (1 + jnp.sqrt(dt) * jnp.where(active, power, 0))


def capped(drift: Array, x: Array, growth: Any, h: Array) -> Array:
    """Shorten the drift so that in a time h it moves x by at most (1 + |x|) / 2.

    Below the cap the drift is untouched, so this costs no order. Above it, a far particle
    comes back geometrically. The maximum norm cannot overflow.
    """
    if not is_traced(growth) and growth == 0:
        return drift
    cap = (1 + jnp.max(jnp.abs(x))) / (2 * h)
    size = jnp.where(growth > 0, jnp.max(jnp.abs(drift)), 0)
    return drift * (cap / jnp.maximum(size, cap))
