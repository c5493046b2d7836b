"""A function of many items along the last axis, a chunk at a time so that its memory is bounded."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.trees import pad_edge


def in_chunks(f: Callable[..., Any], most: int, *arrays: Any) -> PyTree:
    """`f(*arrays)` for `(..., N)` arrays, on at most `most` items at a time.

    `f` must treat the items independently. Reverse mode also holds only one chunk.
    """
    n = jax.tree.leaves(arrays)[0].shape[-1]
    if (count := -(-n // max(most, 1))) == 1:
        return f(*arrays)
    size = -(-n // count)

    def split(a: Array) -> Array:
        return jnp.moveaxis(pad_edge(a, count * size).reshape(*a.shape[:-1], count, size), -2, 0)

    def joined(a: Array) -> Array:
        return jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count * size)[..., :n]

    one = jax.checkpoint(lambda chunk: f(*chunk), prevent_cse=False)
    return jax.tree.map(joined, lax.map(one, jax.tree.map(split, arrays)))
