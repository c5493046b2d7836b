"""`Measure.convolve` on a grid, by FFT."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import check_count, check_positive
from mvjax._base.sums import ulp_of
from mvjax._measure.approximation import Approximation, Kernel
from mvjax._measure.ensemble import Ensemble, weigh
from mvjax._measure.shard import Shard

_DEFAULT_POINTS = {1: 2048, 2: 128, 3: 32}
_MARGIN = 0.1


class ParticleMesh(Approximation):
    """Spread the particles on a grid, convolve by FFT and interpolate. For 1 to 3 dimensions.

    The error falls like the square of the grid spacing, if the kernel is smooth on that scale.

    Args:
        points: Grid points along each axis. The default is 2048, 128 or 32, by dimension.
        period: The box length, or one for each axis, if space is periodic. Otherwise the grid
            follows the cloud with a 10% margin, and a point outside it gets NaN.
    """

    points: int | None = eqx.field(static=True)
    period: Any

    def __init__(self, points: int | None = None, period: Any = None) -> None:
        self.points = None if points is None else check_count("points", points, at_least=4)
        self.period = None if period is None else check_positive("period", period)

    def _convolve(self, ensemble: Ensemble, kernel: Kernel, x: Array) -> Array:
        cloud, shard = jnp.atleast_2d(ensemble.x), ensemble.shard
        dim = len(cloud)
        if dim not in _DEFAULT_POINTS:
            raise ValueError(f"ParticleMesh is for 1 to 3 dimensions, not {dim}. Use RandomBatch.")
        points = self.points or _DEFAULT_POINTS[dim]
        low, spacing = self._grid(shard, cloud, points)

        density = jnp.zeros(points**dim, x.dtype)
        for node, share in _corners((cloud - low[:, None]) / spacing[:, None], points):
            density = density.at[node].add(weigh(share, ensemble.weights))
        density = shard.sum(density).reshape((points,) * dim) / float(shard.n)

        # Doubling the grid makes the FFT's circular convolution a plain one.
        size = (points if self.period is not None else 2 * points,) * dim
        offsets = np.fft.fftfreq(size[0], 1 / size[0])[np.indices(size).reshape(dim, -1)]
        displacements = (offsets.T.astype(x.dtype) * spacing).reshape(-1, *ensemble.x.shape[:-1])
        values = jax.vmap(kernel, out_axes=-1)(displacements)
        shape, axes = values.shape[:-1], tuple(range(-dim, 0))
        spectrum = jnp.fft.rfftn(values.reshape(*shape, *size), axes=axes)
        field = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(density, size, axes), size, axes)
        field = field[(..., *[slice(points)] * dim)].reshape(*shape, -1)

        position = (x.reshape(dim) - low) / spacing
        result = sum(field[..., node] * share for node, share in _corners(position, points))
        inside = jnp.all((position >= 0) & (position <= points - 1)) | (self.period is not None)
        return jnp.where(inside, result, jnp.nan)

    def _grid(self, shard: Shard, cloud: Array, points: int) -> tuple[Array, Array]:
        """The lowest node and the spacing along each axis."""
        if self.period is not None:
            zeros = jnp.zeros(len(cloud), cloud.dtype)
            return zeros, zeros + jnp.asarray(self.period, cloud.dtype) / points
        cloud = lax.stop_gradient(cloud)
        low, high = -shard.max(-cloud.min(axis=1)), shard.max(cloud.max(axis=1))
        # A cloud with no extent has no unit either, so it gets the narrowest grid that floats hold.
        narrowest = 64 * ulp_of(low) + jnp.finfo(low.dtype).tiny ** 0.25
        margin = jnp.where(high > low, _MARGIN * (high - low), narrowest)
        return low - margin, (high - low + 2 * margin) / (points - 1)


def _corners(position: Array, points: int) -> list[tuple[Array, Any]]:
    """The flat index and the linear weight of each node round a position in grid units."""
    cell = jnp.floor(position)
    fraction, cell = position - cell, cell.astype(jnp.int32)
    corners = []
    for corner in itertools.product((0, 1), repeat=len(position)):
        node: Any = 0
        for k, up in enumerate(corner):
            node = node * points + (cell[k] + up) % points
        share = math.prod(fraction[k] if up else 1 - fraction[k] for k, up in enumerate(corner))
        corners.append((node, share))
    return corners
