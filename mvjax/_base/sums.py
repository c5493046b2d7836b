"""Sums over particles, which lie along the last axis of every internal array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._base.platforms import accelerated

_SLABS = 16


@jax.custom_jvp
def total(x: Array) -> Array:
    """`x.sum(-1)`. On a CPU, adding slabs first is a vector loop that beats XLA's reduction."""
    width = x.shape[-1] // _SLABS
    if width < 16 or accelerated():
        return x.sum(axis=-1)
    slab = add_in_pairs([x[..., k * width : (k + 1) * width] for k in range(_SLABS)])
    # A product is one kernel where a sum is three, but it would lose digits on a long vector.
    short = width <= 8192
    result = jnp.dot(slab, jnp.ones(width, x.dtype), precision="highest") if short else slab.sum(-1)
    return result + x[..., _SLABS * width :].sum(axis=-1) if x.shape[-1] % _SLABS else result


@total.defjvp
def _total_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return total(primals[0]), tangents[0].sum(axis=-1)


def running_total(counts: Array) -> Array:
    """`cumsum` of a vector of integers, which XLA's own is slow at on a CPU."""
    if accelerated():
        return jnp.cumsum(counts, dtype=counts.dtype)
    if (n := len(counts)) == 1:
        return counts
    rows = jnp.pad(counts, (0, -n % _SLABS)).reshape(-1, _SLABS)
    within = lax.dot(rows, np.tri(_SLABS, dtype=counts.dtype).T)
    return (within + (running_total(within[:, -1]) - within[:, -1])[:, None]).ravel()[:n]


def joint_total(a: Array, b: Array) -> Array:
    """`a.sum(-1) + b.sum(-1)` in one reduction, which on a GPU is two kernels and not five."""
    width = max(a.shape[-1], b.shape[-1])
    a, b = (jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, width - v.shape[-1])]) for v in (a, b))
    return (a + b).sum(-1)


def add_in_pairs(terms: list[Any]) -> Any:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return jax.tree.map(jnp.add, add_in_pairs(terms[:half]), add_in_pairs(terms[half:]))


def squared_norm(x: Array) -> Array:
    """|x|² of one particle. Short vectors are unrolled, so that the sum fuses."""
    if x.ndim == 0:
        return x * x
    return add_in_pairs([c * c for c in x]) if len(x) <= 8 else jnp.sum(x * x)


def namespace(*values: Any) -> Any:
    """NumPy where it can be used, as it needs no compiling and sorts faster."""
    return jnp if is_traced(values) else np


def root(value: Any, p: float = 2) -> Any:
    """value^(1/p), with the derivative 0 at 0."""
    xp = namespace(value)
    return xp.where(value <= 0, 0, xp.where(value <= 0, 1, value) ** (1 / p))


def root_mean_square(values: Array) -> Array:
    """Along the first axis, in any units: no square overflows or vanishes."""
    size = lax.stop_gradient(jnp.abs(values).max(axis=0))
    return size * root(jnp.square(values / jnp.where(size > 0, size, 1)).mean(axis=0))


def centre_and_spread(points: Array) -> tuple[Array, Array]:
    """Each coordinate's mean and standard deviation, which is exactly 0 if the points agree."""
    centre = points[0] + (points - points[0]).mean(axis=0)
    return centre, root_mean_square(points - centre)


def ulp_of(x: Array) -> Array:
    """The gap between neighbouring floats at x."""
    size = jnp.abs(lax.stop_gradient(x))
    return jnp.nextafter(size, jnp.inf) - size
