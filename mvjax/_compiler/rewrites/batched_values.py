"""A value of one particle's jaxpr, as it is held for all N particles.

It is a plain array if all particles share it, and otherwise `Batched` or a `StructOfArrays`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True)
class Batched:
    """One array, with the particles along an extra last axis."""

    array: Array


@dataclasses.dataclass(frozen=True)
class StructOfArrays:
    """A small vector or matrix that was built entry by entry, with one array for each entry.

    `entries` is an object array of its shape. Each is a shared scalar, or `Batched` with shape
    `(N,)`.
    """

    entries: np.ndarray


def varies(value: Any) -> bool:
    return isinstance(value, Batched | StructOfArrays)


def from_entries(entries: list[Any], shape: tuple[int, ...]) -> Any:
    return StructOfArrays(_objects(entries, shape)) if shape else entries[0]


def entries_of(value: Any) -> np.ndarray:
    """Any value as an object array of its scalar entries."""
    if isinstance(value, StructOfArrays):
        return value.entries
    if not isinstance(value, Batched):
        flat = [value] if not np.ndim(value) else _rows(jnp.ravel(value))
        return _objects(flat, np.shape(value))
    *shape, n = value.array.shape
    flat = [value.array] if not shape else _rows(value.array.reshape(-1, n))
    return _objects([*map(Batched, flat)], tuple(shape))


def array_of(value: PyTree, n: int) -> Array:
    """Any value as one array, `(..., n)`."""
    if isinstance(value, Batched):
        return value.array
    if not isinstance(value, StructOfArrays):
        return lax.broadcast_in_dim(value, (*np.shape(value), n), range(np.ndim(value)))
    rows = [lax.expand_dims(array_of(entry, n), [0]) for entry in value.entries.flat]
    return lax.concatenate(rows, 0).reshape(*value.entries.shape, n)


def _rows(array: Array) -> list[Array]:
    return [lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))]


def _objects(entries: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)
