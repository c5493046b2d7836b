"""A pytree without the values of its parameters, as a hashable key."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from mvjax._base.trees import is_parameter

R = TypeVar("R")


class Signature(NamedTuple):
    """What `filter_jit` compiles a pytree for: its structure, and its parameters' types."""

    structure: PyTreeDef
    static: tuple[Any, ...]  # The leaves that are not parameters, with None for those that are.
    types: tuple[tuple[Any, ...] | None, ...]  # Each parameter's shape, dtype and weak type.
    x64: bool

    @classmethod
    def of(cls, tree: PyTree) -> "Signature":
        leaves, structure = jax.tree.flatten(tree)
        types = tuple(_type_of(leaf) if is_parameter(leaf) else None for leaf in leaves)
        static = tuple(None if kind else leaf for kind, leaf in zip(types, leaves, strict=True))
        return cls(structure, static, types, jax.enable_x64.value)

    def abstract_parameters(self) -> list[jax.ShapeDtypeStruct | float]:
        """Arguments to trace with, one for each parameter."""
        return [_abstract(*kind) for kind in self.types if kind]

    def with_parameters(self, parameters: Iterable[Array]) -> PyTree:
        values, pairs = iter(parameters), zip(self.types, self.static, strict=True)
        return self.structure.unflatten([next(values) if kind else leaf for kind, leaf in pairs])

    def trace(self, f: Callable[[PyTree], R]) -> R:
        """`f` of the pytree with traced parameters. Its result must hold no traced value."""
        results = []

        def call(*parameters: Array) -> None:
            results.append(f(self.with_parameters(parameters)))

        jax.eval_shape(call, *self.abstract_parameters())
        return results[0]


def _type_of(leaf: ArrayLike) -> tuple[Any, ...]:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", float), getattr(leaf, "weak_type", 0)


def _abstract(shape: tuple[int, ...], dtype: DTypeLike, weak: bool) -> jax.ShapeDtypeStruct | float:
    if dtype is float:
        return 0.0
    dtype = jax.dtypes.canonicalize_dtype(dtype) if isinstance(dtype, np.dtype) else dtype
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=bool(weak))
