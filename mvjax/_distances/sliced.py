"""The sliced distance, from projections on fixed lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvjax._base.checks import is_traced
from mvjax._distances.clouds import Points, power_mean
from mvjax._distances.line import line_distance


def directions(dim: int, count: int) -> np.ndarray:
    """At least `count` unit vectors, in whole orthonormal bases, which makes shifts exact."""
    bases = -(-count // dim)
    if dim == 2:
        angles = np.pi * np.arange(2 * bases) / (2 * bases)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(bases, dim, dim))).Q
    return frames.swapaxes(1, 2).reshape(-1, dim)


def sliced_distance(a: Points, b: Points, p: float, count: int) -> Any:
    """The p-mean of W_p between projections."""
    traced = is_traced((a, b))
    lines = directions(a.dim, count).astype(np.result_type(a.points.dtype, b.points.dtype))

    def along(line: Any) -> Any:
        def project(cloud: Points) -> Points:
            x = jnp.dot(cloud.points, line, precision="highest") if traced else cloud.points @ line
            return Points(x[:, None], cloud.weights)

        return line_distance(project(a), project(b), p)

    each = lax.map(jax.checkpoint(along), lines) if traced else np.array([*map(along, lines)])
    return power_mean(each[:, None], None, p)
