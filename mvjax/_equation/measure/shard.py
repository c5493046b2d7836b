"""One system's particles on several devices, and the sums across them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MeshAxis = str | tuple[str, ...] | None


@dataclasses.dataclass(frozen=True)
class Shard:
    """How the `n` particles of one system lie on devices. The last devices may hold padding."""

    n: int
    axis: MeshAxis = None
    devices: int = 1
    systems: int = 1  # How many replicas a device steps at once.
    tile: int | None = None  # In native code, the length of the tiles, which stand for devices.

    @property
    def size(self) -> int:
        return self.tile or -(-self.n // self.devices)

    @property
    def first(self) -> Array | None:
        """The global index of this device's first particle, or None on a single device."""
        return None if self.axis is None else lax.axis_index(self.axis) * self.size

    def sum(self, x: ArrayLike) -> Any:
        return x if self.axis is None else lax.psum(x, self.axis)

    def max(self, x: Array) -> Array:
        return x if self.axis is None else lax.pmax(x, self.axis)

    def gather(self, x: Array) -> Array:
        if self.axis is None:
            return x
        return lax.all_gather(x, self.axis, axis=x.ndim - 1, tiled=True)[..., : self.n]

    def pick(self, x: Array, index: Any) -> Array:
        """`gather(x)[..., index]`, with only those particles exchanged."""
        if self.axis is None:
            return x[..., index]
        device, place = divmod(index, self.size)
        return self.sum(jnp.where(device == lax.axis_index(self.axis), x[..., place], 0))

    def real(self) -> Array | None:
        """Which of this device's particles are not padding, or None if there is none."""
        full, rest = divmod(self.n, self.size)
        if full == self.devices:
            return None
        device = lax.axis_index(self.axis)
        if self.tile:
            return jnp.arange(self.size, dtype=device.dtype) < self.n - device * self.size
        return (device < full) | ((device == full) & (jnp.arange(self.size) < rest))

    def filled(self, values: Array) -> Array:
        """A tile's values, with its first particle's in the padding, which so cannot stray."""
        if not self.tile or not (rest := self.n % self.tile):
            return values

        def fill(values: Array) -> Array:
            return jnp.where(jnp.arange(self.size) < rest, values, values[..., :1])

        return lax.cond(lax.axis_index(self.axis) == self.devices - 1, fill, lambda a: a, values)
