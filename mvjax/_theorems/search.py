"""Climb to the largest value of a ratio from many random starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.errors import DerivativeError

_STARTS, _CLIMBERS, _STEPS = 2048, 32, 400


class Region(NamedTuple):
    """Points lie within `radius` of 0, and pairs are at least a share `gap` apart."""

    radius: float
    gap: float


WIDE, NARROW = Region(1e3, 1e-5), Region(1e2, 1e-3)

Witness = dict[str, Any]
# A ratio maps a table of numbers in [-1, 1], one row for each vector that it needs, to its
# value and to the points that the table stands for.
Ratio = Callable[[Array, Region], tuple[Array, Witness]]


class Peak(NamedTuple):
    value: float
    witness: Witness


def between(u: Array, low: Any, high: Any) -> Array:
    """Spread [-1, 1] over the orders of magnitude from low to high."""
    return low * (high / low) ** ((u + 1) / 2)


def vector(row: Array, low: Any, high: Any) -> Array:
    """The first entry of a row sets the length, and the rest the direction."""
    return between(row[0], low, high) * row[1:] / jnp.linalg.norm(row[1:])


def maximise(ratio: Ratio, shape: tuple[int, int], rng: np.random.Generator) -> list[Peak]:
    """The peaks in the wide and in the narrow region. A NaN counts as infinite."""
    starts = rng.uniform(-1, 1, (_STARTS, *shape))
    kicks = rng.normal(size=(_STEPS, _CLIMBERS, *shape))
    kicks *= 10 ** rng.uniform(-3, 0, (_STEPS, _CLIMBERS, 1, 1)) * (rng.random(kicks.shape) < 0.5)
    try:
        jax.eval_shape(jax.grad(lambda u: ratio(u, WIDE)[0]), starts[0])
        smooth = True
    except DerivativeError:
        smooth = False
    climb = jax.jit(lambda *args: _climb(ratio, smooth, *args))
    found = jax.device_get([climb(starts, kicks, region) for region in (WIDE, NARROW)])
    return [Peak(float(value), witness) for value, witness in found]


def _climb(
    ratio: Ratio, smooth: bool, starts: Array, kicks: Array, region: Region
) -> tuple[Array, Witness]:
    def height(u: Array) -> Array:
        value = ratio(u, region)[0]
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(state: Any, kick: Array) -> tuple[Any, None]:
        """Try in turn a step up the gradient and one at random, which gets past kinks."""
        u, best, slope, stride, turn = state
        uphill = stride * slope / (jnp.abs(slope).max() + 1e-300)
        trial = jnp.clip(u + jnp.where(turn, uphill, kick), -1, 1)
        value, rise = jax.value_and_grad(height)(trial) if smooth else (height(trial), kick)
        better = value > best
        stride = jnp.clip(stride * jnp.where(turn, jnp.where(better, 2, 0.4), 1), 1e-6, 0.5)
        new = trial, value, jnp.nan_to_num(rise, posinf=0, neginf=0)
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, (u, best, slope))
        return (*kept, stride, ~turn), None

    def ascend(u: Array, kicks: Array) -> Array:
        return lax.scan(step, (u, -jnp.inf, 0 * u, 0.1, True), kicks)[0][0]

    climbers = starts[lax.top_k(jax.vmap(height)(starts), _CLIMBERS)[1]]
    climbers = jax.vmap(ascend, (0, 1))(climbers, kicks)
    values, witnesses = jax.vmap(lambda u: ratio(u, region))(climbers)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return values.max(), jax.tree.map(lambda a: a[values.argmax()], witnesses)
