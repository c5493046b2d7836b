"""A ring buffer of values at the latest points of the time grid, and how to read between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.autodiff import tangent_only

Blend = Callable[[PyTree, PyTree, Array], PyTree]  # (newer, older, the share of the way back)


class Ring(NamedTuple):
    """Times are counted in steps of `dt`.

    Attributes:
        values: A pytree of arrays, with a slot for each grid point along the first axis.
        head: The newest slot.
        age: How long ago that was written, as a step begins.
        reach: How far before it the values are known.
    """

    values: PyTree
    head: Array
    age: Array
    reach: Array
    dt: Array

    @classmethod
    def of(cls, values: PyTree, age: Array, reach: Any, dt: Array) -> "Ring":
        """From values that are in order of time."""
        last = len(jax.tree.leaves(values)[0]) - 1
        return cls(values, jnp.int32(last), age, jnp.minimum(reach, last).astype(dt.dtype), dt)

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.values)[0])

    def pushed(self, value: PyTree) -> "Ring":
        """The ring with the value of the next grid point in place of its oldest."""
        head = jnp.where(self.head + 1 < self.length, self.head + 1, 0)
        values = jax.tree.map(
            lambda slots, new: lax.dynamic_update_index_in_dim(slots, new, head, 0),
            self.values,
            value,
        )
        return Ring(
            values, head, 0 * self.age, jnp.minimum(self.reach + 1, self.length - 1), self.dt
        )

    def locate(self, lag: Array) -> tuple[Array, Array, Array]:
        """The slots on either side of a time so long before the head, and the share between them.

        The share is negative for a time after the head.
        """
        blur = 8 * jnp.finfo(lag.dtype).eps * (1 + jnp.abs(lax.stop_gradient(lag)))
        back = jnp.clip(jnp.floor(lax.stop_gradient(lag) + blur), 0, self.length - 2)
        share = jnp.where(jnp.abs(lag - back) < blur, tangent_only(lag), jnp.minimum(lag - back, 1))
        newer = self.head - back.astype(jnp.int32)
        newer, older = (jnp.where(k < 0, k + self.length, k) for k in (newer, newer - 1))
        return newer, older, share

    def holds(self, lag: Array) -> Array:
        return lag <= self.reach * (1 + 1e-5) + 1e-3

    def slot(self, index: Array | int) -> PyTree:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), self.values)

    def until(
        self,
        present: PyTree,
        elapsed: Array,
        lag: Array,
        get: Callable[[Array], PyTree],
        blend: Blend,
    ) -> PyTree:
        """The value at a `lag`, where the `present` one is known so long after the head."""
        newer, older, share = self.locate(lag)
        is_recent = (share < 0) & (elapsed > 0)
        ends = (
            (present, get(newer), 1 + share / jnp.where(is_recent, elapsed, 1)),
            (get(newer), get(older), share),
        )
        return blend(*jax.tree.map(lambda a, b: jnp.where(is_recent, a, b), *ends))

    def regridded(
        self, present: PyTree, length: int, age: Array, dt: Array, blend: Blend
    ) -> "Ring":
        """The same past on a grid of another `dt`, whose latest point was `age` steps ago."""
        ratio = dt / self.dt
        lags = (age + jnp.arange(length - 1, -1, -1, dtype=dt.dtype)) * ratio - self.age
        values = lax.map(lambda lag: self.until(present, self.age, lag, self.slot, blend), lags)
        return Ring.of(values, age, (self.reach + self.age) / ratio - age, dt)


def linearly(newer: PyTree, older: PyTree, share: Array) -> PyTree:
    return jax.tree.map(lambda a, b: a + share * (b - a), newer, older)


def nearest(newer: PyTree, older: PyTree, share: Array) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(share > 0.5, b, a), newer, older)
