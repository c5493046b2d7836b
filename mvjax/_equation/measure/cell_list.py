"""`Measure.convolve` for a kernel that ends at a radius."""

import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import check_positive, is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.messages import percentage
from mvjax._base.numerics import root_mean_square
from mvjax._compiler.rewrites import sum_over
from mvjax._equation.measure.approximation import (
    FORCE_TOLERANCE,
    Approximation,
    Geometry,
    Kernel,
    at_a_few,
)
from mvjax._equation.measure.cell_grid import InCells
from mvjax._equation.measure.ensemble import Ensemble

RADIUS_FIX = "Choose a radius of at most half the period, or use the exact method=None."


class CellList(Approximation):
    """Sum over the particles within `radius` alone. Exact for a kernel that ends there.

    At a fixed density the time is linear in N. However the particles clump, none is dropped. A
    kernel that goes on beyond the radius raises `AccuracyWarning`.

    Args:
        radius: The distance beyond which the kernel is 0.
        period: The box length if space is periodic, or one for each axis, with None for an open
            one. The kernel then gets the displacement from the nearest image.
        axes: The 1 to 3 coordinates that are positions. The default is all.
    """

    radius: Any
    period: Any
    axes: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, radius: Any, period: Any = None, axes: Any = None) -> None:
        self.radius = check_positive("radius", radius)
        if jnp.ndim(self.radius):
            raise ValueError("radius must be one number. Let the kernel end sooner on some axes.")
        several = isinstance(period, list | tuple) or np.ndim(period)
        given = period if several else [period]
        lengths = [p if p is None else check_positive("period", p) for p in given]
        self.period = tuple(lengths) if several else lengths[0]
        self.axes = None if axes is None else tuple(map(operator.index, np.ravel(axes)))
        if not is_traced(self) and is_too_wide(self):
            raise ValueError(
                f"radius={radius} is above half of period={period}, so a particle would meet "
                f"another twice. {RADIUS_FIX}"
            )

    def _convolve(self, ensemble: Ensemble, kernel: Kernel, x: Array) -> Array:
        if not is_traced(ensemble):  # Outside a run no monitor checks the error.
            found = self._error(ensemble, kernel)
            if not is_traced(found) and found[0] > FORCE_TOLERANCE * found[1]:
                warn_of_accuracy(radius_message(float(found[0] / found[1])))
        periods, whole = self._periods(ensemble), ensemble.everywhere()
        if self.period is None and not periods.keys().isdisjoint(ensemble.periods.axes):
            warnings.warn(_NO_PERIOD, stacklevel=2)

        def term(y: Array, weight: Array | None = None) -> Array:
            return whole.weigh(cut_off(self, whole, kernel)(x - y), weight)

        points = jnp.stack([jnp.atleast_2d(whole.x)[k] for k in periods])
        here = jnp.stack([x.ravel()[k] for k in periods])
        lengths = jnp.array([0 if p is None else p for p in periods.values()], x.dtype)
        items = [a for a in (whole.x, whole.weights) if a is not None]
        own = [here, jnp.asarray(self.radius, x.dtype)]
        found = sum_over(InCells(), term, items, lax.stop_gradient([points, lengths]), own)
        return jnp.where(is_too_wide(self), jnp.nan, found / float(whole.shard.n))

    def _error(self, ensemble: Ensemble, kernel: Kernel) -> Array:
        periods = self._periods(ensemble)

        def parts(r: Array) -> Array:
            r, inside = self._displacement(periods, r)
            force = jnp.nan_to_num(kernel(r))  # It need not be defined beyond the radius.
            return jnp.stack([jnp.where(inside, 0, force), force])

        def forces(x: Array) -> Array:
            return ensemble.average(jax.vmap(lambda y: parts(x - y), -1, -1)(ensemble.x))

        return root_mean_square(jnp.moveaxis(at_a_few(ensemble, forces), 1, -1).reshape(-1, 2))

    def _geometry(self, ensemble: Ensemble) -> Geometry | None:
        # Without any period it has warned already.
        return None if self.period is None else Geometry(self._periods(ensemble), self.radius)

    def _periods(self, ensemble: Ensemble) -> dict[int, Any]:
        """Each axis that is a position, with its period or None."""
        dim = ensemble.x[..., 0].size
        axes = range(dim) if self.axes is None else self.axes
        if not 1 <= len(axes) <= 3:
            raise ValueError(
                f"CellList is for 1 to 3 dimensions, not {len(axes)}. Name the coordinates that "
                "are positions, as in axes=(0, 1)."
            )
        if len({k % dim for k in axes if -dim <= k < dim}) < len(axes):
            raise ValueError(f"axes={self.axes}, but x has {dim} coordinates. Name each just once.")
        periods = self.period if isinstance(self.period, tuple) else (self.period,) * len(axes)
        if len(periods) != len(axes):
            raise ValueError(
                f"CellList has {len(periods)} periods for {len(axes)} axes. Pass one for each, "
                "with None for an open axis, or one number for all."
            )
        return {k % dim: period for k, period in zip(axes, periods, strict=True)}

    def _displacement(self, periods: dict[int, Any], r: Array) -> tuple[Array, Array]:
        """r from the nearest periodic image, and whether it is within the radius to rounding."""
        parts = [*r.ravel()]
        for k, period in periods.items():
            if period is not None:
                length = jnp.asarray(period, r.dtype)
                parts[k] -= length * jnp.round(parts[k] * (1 / length))
        unit = 1 / jnp.asarray(self.radius, r.dtype)
        inside = sum(jnp.square(parts[k] * unit) for k in periods) <= 1 + 8 * jnp.finfo(r.dtype).eps
        return jnp.stack(parts).reshape(r.shape), jnp.asarray(inside)


def cut_off(cells: CellList, ensemble: Ensemble, kernel: Kernel) -> Kernel:
    """The kernel as `cells` applies it: to the nearest image, and within the radius alone."""
    periods = cells._periods(ensemble)

    def force(r: Array) -> Array:
        r, inside = cells._displacement(periods, r)
        return jnp.where(inside, kernel(jnp.where(inside, r, 0)), 0)

    return force


def is_too_wide(cells: CellList) -> Any:
    """Whether the radius, which may be traced, is above half a period or is not positive."""
    wrong = cells.radius <= 0
    for period in jax.tree.leaves(cells.period):
        wrong |= 2 * cells.radius > period * (1 + 1e-6)
    return wrong


def radius_message(share: float, when: str = "") -> str:
    return (
        f"The kernel does not end at CellList's radius: the forces{when} are off by "
        f"{percentage(share)}. Raise the radius. If the cut is meant, write it into the kernel "
        "with jnp.where."
    )


_NO_PERIOD = (
    "The model's walls are periodic, but its CellList has no period, so particles do not meet "
    "across them. Pass period= too."
)
