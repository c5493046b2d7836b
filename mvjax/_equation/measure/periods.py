"""The coordinates that lie on a circle."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mvjax._base.checks import check_positive


class Periods(NamedTuple):
    """The coordinates `axes` lie in [low, low + length). Both arrays are shaped like a particle.

    The length of any other coordinate is infinite.
    """

    axes: tuple[int, ...]
    low: Array
    length: Array

    @classmethod
    def given(cls, period: Any, shape: tuple[int, ...], dtype: DTypeLike) -> "Periods":
        """From one length or None for all coordinates, or a list with one for each."""
        dim = math.prod(shape)
        entries = (
            [*period] if isinstance(period, list | tuple) or np.ndim(period) else [period] * dim
        )
        if len(entries) != dim:
            raise ValueError(
                f"period has {len(entries)} entries, but x has {dim} coordinates. Pass one number, "
                "or one for each, with None where there is no circle."
            )
        axes = tuple(k for k, entry in enumerate(entries) if entry is not None)
        lengths = [
            np.inf if entry is None else check_positive("period", entry) for entry in entries
        ]
        return cls(axes, jnp.zeros(shape, dtype), jnp.array(lengths, dtype).reshape(shape))

    @property
    def wraps(self) -> Array:
        return jnp.isfinite(self.length)

    def part(self, coordinates: range) -> "Periods":
        own = slice(coordinates.start, coordinates.stop)
        axes = tuple(k - own.start for k in self.axes if k in coordinates)
        return Periods(axes, self.low[own], self.length[own])

    def nearest(self, x: Array, point: Array) -> Array:
        """The image of x, by whole periods, that is nearest to `point`."""
        length = jnp.where(self.wraps, self.length, 1)
        return x - jnp.where(self.wraps, length * jnp.round((x - point) / length), 0)
