"""The law of a state with named leaves, each of which is drawn by itself."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws.rules import sample_of


class Rows(eqx.Module):
    """Stands for a law in a `Product`, where a leaf's `(N, ...)` values are given."""

    values: Any


class Product(eqx.Module):
    """Independent draws from the `parts`, end to end in one vector of this `shape`."""

    parts: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)  # Their order, which JAX's dicts do not keep.
    shape: tuple[int] = eqx.field(static=True)

    @property
    def n(self) -> int | None:
        """The number of particles, if some part fixes it."""
        return next((len(p.values) for p in self.parts.values() if isinstance(p, Rows)), None)

    def sample(self, key: Array) -> Array:
        keys = zip(self.names, jax.random.split(key, len(self.names)), strict=True)
        return jnp.concatenate([sample_of(self.parts[name], k).ravel() for name, k in keys])
