"""A particle whose state is a pytree, and the vector of floats as which the engine holds it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import PyTree

from mvjax._base.trees import named_leaves


@dataclasses.dataclass(frozen=True)
class StateTree:
    """The leaves of one particle. They lie end to end, in JAX's order, in `size` coordinates.

    Attributes:
        structure: How the leaves are nested.
        shapes: Each leaf's shape.
        kinds: For each leaf "f", "i" or "b": whether it holds floats, integers or bools.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, tree: PyTree, lead: int = 0) -> "StateTree":
        """From arrays that have so many `lead`ing axes before a particle's own."""
        leaves, structure = jax.tree.flatten(tree)
        kinds = (jnp.result_type(leaf).kind.replace("u", "i") for leaf in leaves)
        return cls(structure, tuple(np.shape(leaf)[lead:] for leaf in leaves), tuple(kinds))

    @functools.cached_property
    def coordinates(self) -> list[range]:
        """Those of each leaf."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [*itertools.starmap(range, itertools.pairwise(ends))]

    @property
    def size(self) -> int:
        return self.coordinates[-1].stop

    @property
    def names(self) -> list[str]:
        """A name for each leaf, such as `q` or `body.spin`. A state of one array is called x."""
        return [name or "x" for name in named_leaves(self._numbered)]

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, such as `q[0]`."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [f"{name}{[*at] or ''}" for name, shape in pairs for at in np.ndindex(shape)]

    @property
    def is_integer(self) -> np.ndarray:
        """Whether each coordinate holds whole numbers."""
        return np.repeat([kind != "f" for kind in self.kinds], [*map(len, self.coordinates)])

    @property
    def _numbered(self) -> PyTree:
        return self.structure.unflatten(range(len(self.shapes)))

    def as_floats(self) -> "StateTree":
        """The same tree for a mean or a variance, which is a float in every leaf."""
        return dataclasses.replace(self, kinds=("f",) * len(self.kinds))

    def unflatten(self, x: Any) -> PyTree:
        """The tree of `(..., size)` particles. NumPy's arrays stay NumPy's."""
        xp = np if isinstance(x, np.ndarray) else jnp

        def leaf(own: range, shape: tuple[int, ...], kind: str) -> Any:
            value = x[..., own.start : own.stop].reshape((*x.shape[:-1], *shape))
            return value if kind == "f" else xp.round(value).astype(int if kind == "i" else bool)

        return self.structure.unflatten(map(leaf, self.coordinates, self.shapes, self.kinds))

    def flatten(self, value: PyTree, dtype: DTypeLike, what: str) -> jax.Array:
        """One `(size,)` vector from a `value` that `match`es. What it leaves out is 0."""

        def part(entry: Any, name: str, shape: tuple[int, ...]) -> Any:
            if entry is None:
                return np.zeros(math.prod(shape), dtype)
            if jnp.iscomplexobj(entry := jnp.asarray(entry)):
                raise TypeError(f"{what} has complex numbers for {name}. Give real ones.")
            if entry.shape not in {(), shape}:
                raise ValueError(
                    f"{what} has shape {entry.shape} for {name}, whose own is {shape}. Write it "
                    "for one particle, and give a scalar or that shape."
                )
            return jnp.broadcast_to(entry.astype(dtype), shape).ravel()

        return lax.concatenate([*map(part, self.match(value, what), self.names, self.shapes)], 0)

    def updated(self, x: jax.Array, value: PyTree, what: str) -> jax.Array:
        """The `(size,)` vector x, with the leaves that `value` has in place of its own."""
        pairs = zip(self.match(value, what), jax.tree.leaves(self.unflatten(x)), strict=True)
        entries = [old if new is None else new for new, old in pairs]
        return self.flatten(self.structure.unflatten(entries), x.dtype, what)

    def match(self, value: PyTree, what: str) -> list[Any]:
        """Each leaf's entry in `value`, or None. Errors call the value `what`.

        A dict may stand for any container, and may leave keys out. A number in place of a container
        is for all floats inside it.
        """
        entries: list[Any] = [None] * len(self.shapes)

        def descend(node: PyTree, value: PyTree) -> None:
            if isinstance(node, int) and not isinstance(value, Mapping):
                entries[node] = value
            elif value is None or (_is_array(value) and np.ndim(value) == 0):
                for k in jax.tree.leaves(node):
                    entries[k] = value if self.kinds[k] == "f" else None
            else:
                own, given = _children(node), _children(value)
                if _is_array(value) or not own.keys() >= given.keys():
                    found = "an array" if _is_array(value) else f"the keys {[*given]}"
                    raise ValueError(
                        f"{what} has {found}, but the state has the leaves {self.names}. Give a "
                        "dict with some of those names, or check x0."
                    )
                for key, child in given.items():
                    descend(own[key], child)

        descend(self._numbered, value)
        return entries

    def by_coordinate(self, value: PyTree, what: str) -> list[Any]:
        """Each coordinate's number in a `value` that `match`es, or None."""

        def numbers(entry: Any, name: str, shape: tuple[int, ...]) -> Any:
            is_jax = isinstance(entry, jax.core.Tracer)
            array = entry if is_jax else np.array(entry, object)
            if array.shape not in {(), shape}:
                raise ValueError(
                    f"{what} has shape {array.shape} for {name}, whose own is {shape}. Pass one "
                    "number, or that shape."
                )
            return (jnp if is_jax else np).broadcast_to(array, shape).ravel()

        parts = map(numbers, self.match(value, what), self.names, self.shapes)
        return [*itertools.chain.from_iterable(parts)]

    def part(self, name: Any) -> tuple[range, "StateTree"]:
        """The coordinates and the tree of the leaf, or the container, called `name`."""
        node = self._numbered
        for key in [str(name)] if str(name) in _children(node) else str(name).split("."):
            if (node := _children(node).get(key)) is None:
                raise KeyError(f"The state has no {name!r}. Choose from {self.names}.")
        inside, structure = jax.tree.flatten(node)
        first, last = inside[0], inside[-1] + 1
        own = range(self.coordinates[first].start, self.coordinates[last - 1].stop)
        return own, StateTree(structure, self.shapes[first:last], self.kinds[first:last])


def side_by_side(tree: PyTree, lead: int, dtype: DTypeLike) -> Any:
    """The inverse of `StateTree.unflatten`, for arrays with so many `lead`ing axes."""
    leaves = jax.tree.leaves(tree)
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return xp.concatenate([a.reshape(*a.shape[:lead], -1).astype(dtype) for a in leaves], axis=-1)


def names_leaves(value: Any) -> bool:
    """Whether it gives leaves by name, as a dict or a named tuple does."""
    return isinstance(value, Mapping) or hasattr(value, "_fields")


def _is_array(value: Any) -> bool:
    return isinstance(value, int | float) or hasattr(value, "__array__")


def _children(node: PyTree) -> dict[str, PyTree]:
    """What a container holds, by key, index or field. A leaf holds nothing."""
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    children = named_leaves(node, lambda child: child is not node)
    return {key: child for key, child in children.items() if key}
