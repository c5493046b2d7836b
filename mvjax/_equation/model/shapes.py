"""Check what a model's methods return, and bring it to the particle's shape and dtype."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Frame:
    """A run has `n` particles of this shape and dtype."""

    shape: tuple[int, ...]
    dtype: Any
    n: int = 2**20  # Outside a run, enough for any index into `mu.particles`.

    @classmethod
    def of(cls, cloud: Any) -> "Frame":
        return cls(cloud.shape[1:], jnp.result_type(cloud), len(cloud))


@dataclasses.dataclass(frozen=True)
class Shapes:
    """What the methods of the model called `name` must return."""

    name: str
    shape: tuple[int, ...]
    dtype: Any

    def like_x(self, method: str, value: Any) -> Array:
        """A drift or a jump."""
        value = self._real(method, value)
        if value.shape not in {(), self.shape, (1,) * len(self.shape)}:
            raise ValueError(
                f"{self.name}.{method} returned shape {value.shape} for a particle of shape "
                f"{self.shape}. Write it for one particle, and return a scalar or x's shape. "
                "If the model has another dimension, check the shape of x0."
            )
        return jnp.broadcast_to(value, self.shape)

    def like_g(self, method: str, value: Any) -> Array:
        """A diffusion: shaped like x if it is diagonal, and otherwise `(d, m)`."""
        value = self._real(method, value)
        dim = math.prod(self.shape)
        if value.ndim == 2 and len(value) == dim:
            return value
        if value.shape not in {(), self.shape}:
            raise ValueError(
                f"{self.name}.{method} returned shape {value.shape} for a particle of shape "
                f"{self.shape}. Return a scalar, a diagonal of x's shape, or a ({dim}, m) matrix."
            )
        return jnp.broadcast_to(value, self.shape)

    def _real(self, method: str, value: Any) -> Array:
        if value is None:
            raise TypeError(f"{self.name}.{method} returned None. Add a return statement.")
        value = jnp.asarray(value)
        if jnp.iscomplexobj(value):
            raise TypeError(f"{self.name}.{method} returned complex numbers. Return real ones.")
        return value.astype(self.dtype)
