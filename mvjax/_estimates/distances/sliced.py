"""The sliced distance, from projections on fixed lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvjax._base.checks import is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._estimates.distances.clouds import Points, power_mean
from mvjax._estimates.distances.line import line_distance

_TOLERATED = 0.08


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
    distance = power_mean(each[:, None], None, p)
    if not traced and a.dim > 2 and distance > 0:
        _check_lines(
            each / distance, lines @ (a.masses @ a.points - b.masses @ b.points) / distance, p
        )
    return distance


def _check_lines(distances: np.ndarray, shifts: np.ndarray, p: float) -> None:
    """Warn if too few lines leave much noise in the result.

    `distances` and `shifts` are each line's, as shares of the result. Whole bases get a shift
    exactly right, so only the rest counts as noise.
    """
    rest = distances**p - np.abs(shifts) ** p
    if (error := rest.std() / np.sqrt(len(rest)) / p) > _TOLERATED:
        warn_of_accuracy(
            f"The clouds differ in few directions, so with {len(rest)} lines the sliced distance "
            f"has a standard error of {error:.0%}. Pass projections="
            f"{int(len(rest) * (2 * error / _TOLERATED) ** 2)} or more."
        )
