"""Helpers for pytrees, and for arrays whose last axis holds the particles."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

T = TypeVar("T")


def is_parameter(leaf: Any) -> bool:
    """Floats and numeric arrays are traced. Other leaves, ints too, are structure."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiub"
    return isinstance(leaf, float | jax.Array)


def named_leaves(tree: PyTree, is_leaf: Any = None) -> dict[str, Any]:
    """The leaves of a pytree, by names such as `marks.scale`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)
    }


def batch_axes_to_front(args: Any, axes: Any) -> list[jax.Array]:
    """A batching rule's arguments, each with the batch as its first axis."""
    size = next(a.shape[k] for a, k in zip(args, axes, strict=True) if k is not None)
    return [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if k is None else jnp.moveaxis(a, k, 0)
        for a, k in zip(args, axes, strict=True)
    ]


def bytes_in(tree: PyTree) -> int:
    """The size of a pytree of arrays, or of their shapes and dtypes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def replace_fields(module: T, **fields: Any) -> T:
    """A frozen object of the same class with these fields, made without its constructor."""
    new = object.__new__(type(module))
    vars(new).update(vars(module) | fields)
    return new


def replaced(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    """A copy of `values` with `others` at the positions `places`."""
    return [*(dict(enumerate(values)) | dict(zip(places, others, strict=True))).values()]


def tree_where(condition: ArrayLike, chosen: T, other: T) -> T:
    """`jnp.where` for each pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def take_last(tree: T, index: ArrayLike) -> T:
    """Each leaf's entries at `index` along its last axis. An index past the end is clipped."""
    return jax.tree.map(
        lambda a: jnp.asarray(a).at[..., index].get(mode="clip", wrap_negative_indices=False), tree
    )


def all_numbers(tree: Any, dtype: Any) -> jax.Array:
    """The real parts of all of a tree's numbers, in one flat array."""
    return jnp.hstack([jnp.ravel(leaf).real.astype(dtype) for leaf in jax.tree.leaves(tree)])


def subsample(points: Any, most: int, axis: int = 0) -> Any:
    """At most `most` of the points, evenly spaced along `axis`."""
    return points[
        (slice(None),) * (axis % points.ndim) + (_subsample_slice(points.shape[axis], most),)
    ]


def subsample_indices(count: int, most: int) -> np.ndarray:
    """The indices that `subsample` picks among `count`."""
    return np.array(range(count)[_subsample_slice(count, most)])


def _subsample_slice(count: int, most: int) -> slice:
    """The stride is odd, so that a cloud of two alternating kinds is sampled in both."""
    stride = (max(count // most, 1) - 1) | 1
    return slice(0, stride * most, stride)


def scattered_indices(count: int, most: int) -> np.ndarray:
    """At most `most` indices below `count`, one from each of so many equal parts, in no pattern.

    Even spacing would find just one of three kinds of particle that take turns.
    """
    edges = np.arange(min(count, most) + 1) * count // min(count, most)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def pad_edge(x: jax.Array, size: int, axis: int = -1) -> jax.Array:
    """`x`, with its last entry repeated until the axis has this size."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, size - x.shape[axis])
    return jnp.pad(x, widths, mode="edge") if size > x.shape[axis] else x
