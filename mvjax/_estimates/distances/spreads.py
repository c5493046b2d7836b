"""The scale of two clouds as a whole, and that of the clumps in which their mass lies."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.numerics import safe_root
from mvjax._estimates.distances.clouds import Points

_PROBES = 128
_REACH = 200.0  # Squared, over the distance within which a point finds a tenth of the mass.


def spreads(a: Points, b: Points) -> tuple[Array, Array]:
    """Two root variances of centred, weighted clouds. They are equal for a single clump."""
    size = jnp.maximum(
        *(jnp.abs(jnp.where(c.weights[:, None] > 0, c.points, 0)).max() for c in (a, b))
    )
    size = jnp.where(size > 0, size, 1)
    clouds = [Points(c.points / size, c.weights) for c in (a, b)]
    whole = sum((c.weights[:, None] * c.points**2).sum() for c in clouds) / 2
    local = sum(map(_local_variance, clouds)) / 2
    local = jnp.where((local > 0) & (4 * local < whole), local, whole)
    return tuple(size * jnp.where(v > 0, safe_root(v), 1) for v in (whole, local))  # type: ignore[return-value]


def _local_variance(cloud: Points) -> Array:
    levels = ((np.arange(_PROBES) + 0.5) / _PROBES).astype(cloud.weights.dtype)
    x = jnp.take(cloud.points, jnp.searchsorted(jnp.cumsum(cloud.weights), levels), 0, mode="clip")
    squares = jnp.square(x[:, None] - x).sum(axis=-1)
    near = squares <= _REACH * jnp.median(jnp.sort(squares, axis=1)[:, _PROBES // 10])
    return jnp.where(near, squares, 0).sum() / near.sum() / 2
