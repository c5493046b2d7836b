"""Fast, inexact forms of `Measure.convolve`."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._core.errors import UnsupportedError, check_count, check_positive
from mvjax._core.measure import Approximation, Kernel, Measure
from mvjax._core.sums import streamed_total

_DEFAULT_POINTS = {1: 2048, 2: 128, 3: 32}
_MARGIN = 0.1


class RandomBatch(Approximation):
    """Each step, each particle meets `size` partners drawn at random. O(N) in any dimension.

    The estimate is unbiased. Its noise adds a variance of order dt / size to the particles.
    """

    size: int = eqx.field(static=True)

    def __init__(self, size: int = 16) -> None:
        self.size = check_count("size", size)

    def _convolve(self, mu: Measure, kernel: Kernel, x: Array) -> Any:
        context = mu._context
        if context.partners is None or mu._asking is None:
            raise UnsupportedError(
                "RandomBatch works only in the coefficients of a model that TamedEuler or Euler "
                "is stepping: its noise is of order dt. Use one of them, or another method."
            )
        partners = context.partners(mu._asking, self.size)
        others = context.shard.gather(mu._x)[..., partners]
        weights = jnp.ones(self.size, x.dtype)
        if context.score is not None and mu._weights is not None:
            weights = context.shard.gather(mu._weights)[partners]
        return streamed_total(lambda y: y[1] * kernel(x - y[0]), (others, weights)) / self.size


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

    def _convolve(self, mu: Measure, kernel: Kernel, x: Array) -> Array:
        cloud = jnp.atleast_2d(mu._x)
        dim = len(cloud)
        if dim not in _DEFAULT_POINTS:
            raise ValueError(f"ParticleMesh is for 1 to 3 dimensions, not {dim}. Use RandomBatch.")
        points = self.points or _DEFAULT_POINTS[dim]
        low, spacing = self._grid(mu, cloud, points)

        density = jnp.zeros(points**dim, x.dtype)
        for node, share in _corners((cloud - low[:, None]) / spacing[:, None], points):
            density = density.at[node].add(share if mu._weights is None else share * mu._weights)
        density = mu._context.shard.sum(density).reshape((points,) * dim) / float(mu.n)

        # Doubling the grid makes the FFT's circular convolution a plain one.
        size = (points if self.period is not None else 2 * points,) * dim
        offsets = np.fft.fftfreq(size[0], 1 / size[0])[np.indices(size).reshape(dim, -1)]
        displacements = (offsets.T.astype(x.dtype) * spacing).reshape(-1, *mu._x.shape[:-1])
        values = jax.vmap(kernel, out_axes=-1)(displacements)
        shape, axes = values.shape[:-1], tuple(range(-dim, 0))
        spectrum = jnp.fft.rfftn(values.reshape(*shape, *size), axes=axes)
        field = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(density, size, axes), size, axes)
        field = field[(..., *[slice(points)] * dim)].reshape(*shape, -1)

        position = (x.reshape(dim) - low) / spacing
        result = sum(field[..., node] * share for node, share in _corners(position, points))
        inside = jnp.all((position >= 0) & (position <= points - 1)) | (self.period is not None)
        return jnp.where(inside, result, jnp.nan)

    def _grid(self, mu: Measure, cloud: Array, points: int) -> tuple[Array, Array]:
        """The lowest node and the spacing along each axis."""
        if self.period is not None:
            zeros = jnp.zeros(len(cloud), cloud.dtype)
            return zeros, zeros + jnp.asarray(self.period, cloud.dtype) / points
        cloud, shard = lax.stop_gradient(cloud), mu._context.shard
        low, high = -shard.max(-cloud.min(axis=1)), shard.max(cloud.max(axis=1))
        margin = _MARGIN * (high - low) + 1e-3 * jnp.maximum(jnp.abs(low), 1) * (high == low)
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
