"""The leaves of pytrees: which are numbers to trace, and what they are called."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_parameter(leaf: Any) -> bool:
    """Floats and numeric arrays are traced. Other leaves, ints too, are structure."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiub"
    return isinstance(leaf, float | jax.Array)


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, by names such as `marks.scale`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def stacked_in_front(args: Any, axes: Any) -> list[jax.Array]:
    """A batching rule's arguments, each with the batch as its first axis."""
    size = next(a.shape[k] for a, k in zip(args, axes, strict=True) if k is not None)
    return [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if k is None else jnp.moveaxis(a, k, 0)
        for a, k in zip(args, axes, strict=True)
    ]


def bytes_in(tree: Any) -> int:
    """Of arrays, or of their shapes and types."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
