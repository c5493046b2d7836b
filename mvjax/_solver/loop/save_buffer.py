"""The values that a direct call has saved so far."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

_ALIGNMENT = 64  # On a CPU, JAX takes an array that begins on such a boundary without a copy.


class SaveBuffer:
    """Holds `saves` pytrees of arrays, of which the first `count` are filled.

    With one CPU device they are written into place by NumPy, which spares a copy at the end and a
    compilation for each new length. Elsewhere they stay on their devices until they are asked for.
    """

    def __init__(self, saves: int, axis: int, host: Any) -> None:
        """In the result, time is the axis `axis`. `host` is that one CPU device, or None."""
        self.saves, self.axis, self.count = saves, axis, 0
        self.host, self.on_host = host, host is not None
        self._parts: list[Any] = []

    def add(self, value: PyTree) -> None:
        """Append one value."""
        self.extend(jax.tree.map(lambda a: self._local(a)[None], value), 1)

    def extend(self, values: PyTree, count: int) -> None:
        """Append the first `count` of several values, which are stacked along a first axis."""
        if not count:
            return
        values = jax.tree.map(lambda a: self._local(a)[:count], values)
        if not self.on_host:
            self._parts.append(values)
        else:
            self._parts = self._parts or [jax.tree.map(self._buffer_for, values)]
            for buffer, part in zip(*map(jax.tree.leaves, (self._parts, values)), strict=True):
                np.moveaxis(buffer, self.axis, 0)[self.count :][:count] = part
        self.count += count

    def so_far(self) -> PyTree:
        """The values so far, with time as the first axis, or None if there are none."""
        if not self._parts:
            return None
        if not self.on_host:
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *self._parts)
        return jax.tree.map(lambda a: np.moveaxis(a, self.axis, 0)[: self.count], self._parts[0])

    def result(self) -> PyTree:
        if self.on_host:
            with jax.default_device(self.host):
                return jax.device_put(self._parts[0])
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, self.axis), self.so_far())

    def _local(self, array: ArrayLike) -> Any:
        return np.asarray(array) if self.on_host else array

    def _buffer_for(self, part: np.ndarray) -> np.ndarray:
        shape = list(part.shape[1:])
        shape.insert(self.axis, self.saves)
        size = self.saves * part[0].nbytes
        raw = np.empty(size + _ALIGNMENT, np.uint8)
        return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(part.dtype).reshape(shape)
