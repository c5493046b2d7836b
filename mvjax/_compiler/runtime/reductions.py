"""Sums over particles, which lie along the last axis, in the form that suits each device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import pairwise_sum
from mvjax._compiler.runtime.platforms import tracing_for_gpu, tracing_for_native

_SLABS = 16


@jax.custom_jvp
def sum_last(x: Array) -> Array:
    """`x.sum(-1)`. On a CPU, adding 16 slices first is a vector loop that beats XLA's reduction."""
    width = x.shape[-1] // _SLABS
    if width < 16 or tracing_for_gpu() or tracing_for_native():
        return x.sum(axis=-1)
    slab = pairwise_sum([x[..., k * width : (k + 1) * width] for k in range(_SLABS)])
    # A dot product is one kernel where a sum is three, but it would lose digits on a long vector.
    short = width <= 8192
    result = jnp.dot(slab, jnp.ones(width, x.dtype), precision="highest") if short else slab.sum(-1)
    return result + x[..., _SLABS * width :].sum(axis=-1) if x.shape[-1] % _SLABS else result


@sum_last.defjvp
def _sum_last_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sum_last(primals[0]), tangents[0].sum(axis=-1)


def integer_cumsum(counts: Array) -> Array:
    """`cumsum` of a vector of integers. On a CPU, a blocked matrix product beats XLA's own."""
    if tracing_for_gpu():
        return jnp.cumsum(counts, dtype=counts.dtype)
    if (n := len(counts)) == 1:
        return counts
    rows = jnp.pad(counts, (0, -n % _SLABS)).reshape(-1, _SLABS)
    within = lax.dot(rows, np.tri(_SLABS, dtype=counts.dtype).T)
    return (within + (integer_cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel()[:n]


def joint_sum(a: Array, b: Array) -> Array:
    """`a.sum(-1) + b.sum(-1)` in one reduction, which on a GPU is two kernels and not five."""
    width = max(a.shape[-1], b.shape[-1])
    a, b = (jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, width - v.shape[-1])]) for v in (a, b))
    return (a + b).sum(-1)
