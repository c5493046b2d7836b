"""Sums over particles, which lie along the last axis, in the form that suits each device."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._compiler.runtime.platforms import tracing_for_gpu

_SLABS = 16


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
