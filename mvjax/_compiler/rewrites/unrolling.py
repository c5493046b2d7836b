"""Short sums and products written out term by term, so that they fuse with what is around them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._compiler.jaxpr import Eqn

_TERMS = 8
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def unrolled(eqn: Eqn, types: list[Any], result: Any) -> Callable[..., Array] | None:
    """A function that gives the same as `eqn` from slices and elementwise operations, if short."""
    if any(t.dtype != jax.dtypes.canonicalize_dtype(t.dtype) for t in types):
        return None  # JAX can hand a float32 trace the copy of an array that it made under x64.
    if eqn.name in _FOLDS and _is_short(types[0], eqn.params["axes"]):
        return lambda x: functools.reduce(_FOLDS[eqn.name], _terms(x, eqn.params["axes"]))
    if eqn.name != "dot_general" or result.dtype.kind != "f":
        return None
    (left, right), batches = eqn.params["dimension_numbers"]
    if any(batches) or not _is_short(types[0], left):
        return None

    def product(a: Array, b: Array) -> Array:
        pairs = zip(
            *(_terms(v.astype(result.dtype), k) for v, k in ((a, left), (b, right))), strict=True
        )
        return functools.reduce(lax.add, (_outer(*pair) for pair in pairs))

    return product


def _is_short(array: Any, axes: Any) -> bool:
    return 0 < math.prod(array.shape[k] for k in axes) <= _TERMS


def _terms(x: Array, axes: Any) -> list[Array]:
    rest = [size for k, size in enumerate(x.shape) if k not in axes]
    x = jnp.moveaxis(x, tuple(axes), tuple(range(len(axes))))
    x = x.reshape(math.prod(x.shape[: len(axes)]), *rest)
    return [lax.index_in_dim(x, k, keepdims=False) for k in range(len(x))]


def _outer(a: Array, b: Array) -> Array:
    shape = (*a.shape, *b.shape)
    axes = range(len(shape))
    return lax.broadcast_in_dim(a, shape, axes[: a.ndim]) * lax.broadcast_in_dim(
        b, shape, axes[a.ndim :]
    )
