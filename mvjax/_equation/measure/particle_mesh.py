"""`Measure.convolve` on a grid, by FFT.

The grid covers the bulk of the cloud. If some particles lie far outside it, three ever wider grids
take over, and each pair of particles meets on the finest one that holds both.
"""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import check_count, check_positive, is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.messages import percentage
from mvjax._base.numerics import root_mean_square
from mvjax._compiler.runtime import when_any
from mvjax._equation.measure.approximation import (
    FORCE_TOLERANCE,
    Approximation,
    Geometry,
    Kernel,
    at_a_few,
    few_points,
)
from mvjax._equation.measure.bounding_boxes import BoundingBox, bulk_and_whole, widening
from mvjax._equation.measure.ensemble import Ensemble, weigh

_DEFAULT_POINTS = {1: 2048, 2: 128, 3: 32}


class ParticleMesh(Approximation):
    """Spread the particles on a grid, convolve by FFT and interpolate. For 1 to 3 dimensions.

    The error falls like the square of the grid spacing, if the kernel is smooth on that scale.
    Forces that are over 3% from exact sums raise `AccuracyWarning`.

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
        if not is_traced(ensemble):  # Outside a run no monitor checks the error.
            found = self._error(ensemble, kernel)
            if not is_traced(found) and found[0] > FORCE_TOLERANCE * found[1]:
                warn_of_accuracy(mesh_message(float(found[0] / found[1])))
        return _on_grids(self, ensemble, kernel, x)

    def _geometry(self, ensemble: Ensemble) -> Geometry | None:
        if self.period is None:
            return None
        lengths = jnp.broadcast_to(self.period, len(jnp.atleast_2d(ensemble.x)))
        return Geometry(dict(enumerate(lengths)), lengths.max() / 2)

    def _error(self, ensemble: Ensemble, kernel: Kernel) -> Array:
        def force(r: Array) -> Array:
            if self.period is not None:
                r -= jnp.reshape(self.period * jnp.round(r / self.period), r.shape).astype(r.dtype)
            return kernel(r)

        def exact(x: Array) -> Array:
            return ensemble.average(jax.vmap(lambda y: force(x - y), -1, -1)(ensemble.x))

        truth = at_a_few(ensemble, exact)
        found = jax.vmap(lambda x: _on_grids(self, ensemble, kernel, x))(few_points(ensemble))
        return jnp.stack([root_mean_square(a.ravel()) for a in (found - truth, truth)])


def mesh_message(share: float, when: str = "") -> str:
    amount = percentage(share)
    return (
        f"ParticleMesh's grid is too coarse for the kernel: the forces{when} are off by {amount}. "
        "Pass more points, or use method=mv.RandomBatch() or the exact method=None."
    )


def _on_grids(mesh: ParticleMesh, ensemble: Ensemble, kernel: Kernel, x: Array) -> Array:
    cloud = jnp.atleast_2d(ensemble.x)
    dim = len(cloud)
    if dim not in _DEFAULT_POINTS:
        raise ValueError(f"ParticleMesh is for 1 to 3 dimensions, not {dim}. Use RandomBatch.")
    points, x = mesh.points or _DEFAULT_POINTS[dim], x.reshape(dim)
    if mesh.period is not None:
        zeros = jnp.zeros(dim, cloud.dtype)
        spacing = zeros + jnp.asarray(mesh.period, cloud.dtype) / points
        grid = _MeshGrid(ensemble, kernel, points, zeros, spacing, periodic=True)
        return grid.read(grid.field(None), x)

    def grid_on(box: BoundingBox) -> _MeshGrid:
        return _MeshGrid(ensemble, kernel, points, box.low, (box.high - box.low) / (points - 1))

    def add_wider(force: Array, boxes: tuple[BoundingBox, BoundingBox]) -> tuple[Array, None]:
        inner, outer = boxes
        grid, held = grid_on(outer), outer.holds(cloud)
        shell, everything = (
            grid.read(grid.field(m), x) for m in (held & ~inner.holds(cloud), held)
        )
        return jnp.where(inner.holds(x), force + shell, everything), None

    bulk, whole, straggles = bulk_and_whole(ensemble)
    grid = grid_on(bulk)
    force = grid.read(grid.field(bulk.holds(cloud)), x)
    force = when_any(straggles, lambda f: lax.scan(add_wider, f, widening(bulk, whole))[0], force)
    return jnp.where(whole.holds(x), force, jnp.nan)


class _MeshGrid:
    """`points` nodes along each axis, from `low` on."""

    def __init__(
        self,
        ensemble: Ensemble,
        kernel: Kernel,
        points: int,
        low: Array,
        spacing: Array,
        periodic: bool = False,
    ) -> None:
        self.ensemble, self.points, self.low, self.spacing = ensemble, points, low, spacing
        dim = len(low)
        # Doubling the grid makes the FFT's circular convolution a plain one.
        self.size, self.axes = (points if periodic else 2 * points,) * dim, tuple(range(-dim, 0))
        offsets = np.fft.fftfreq(self.size[0], 1 / self.size[0])[np.indices(self.size)]
        steps = offsets.reshape(dim, -1).T.astype(low.dtype) * spacing
        values = jax.vmap(kernel, out_axes=-1)(steps.reshape(-1, *ensemble.x.shape[:-1]))
        self.shape = values.shape[:-1]
        self.spectrum = jnp.fft.rfftn(values.reshape(*self.shape, *self.size), axes=self.axes)

    def field(self, chosen: Array | None) -> Array:
        """The force at each node from the `chosen` particles, or from all."""
        ensemble, points, dim = self.ensemble, self.points, len(self.low)
        position = (jnp.atleast_2d(ensemble.x) - self.low[:, None]) / self.spacing[:, None]
        density = jnp.zeros(points**dim, position.dtype)
        for node, share in _corners(position, points):
            density = density.at[node].add(weigh(weigh(share, ensemble.weights), chosen))
        density = ensemble.shard.sum(density).reshape((points,) * dim) / float(ensemble.shard.n)
        product = self.spectrum * jnp.fft.rfftn(density, self.size, self.axes)
        field = jnp.fft.irfftn(product, self.size, self.axes)
        return field[(..., *[slice(points)] * dim)].reshape(*self.shape, -1)

    def read(self, field: Array, x: Array) -> Array:
        corners = _corners((x - self.low) / self.spacing, self.points)
        return sum(field[..., node] * share for node, share in corners)  # type: ignore[return-value]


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
