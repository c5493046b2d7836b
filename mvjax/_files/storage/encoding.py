"""Pytrees in a NetCDF file: a variable for each leaf, and a description of the nesting in JSON."""

import collections
import functools
from typing import Any

import numpy as np
from jaxtyping import PyTree

from mvjax._base.trees import named_leaves


def encode(
    tree: PyTree,
    name: str,
    axes: tuple[str, ...],
    variables: dict[str, Any],
    as_fields: bool = False,
) -> PyTree:
    """Add the leaves, which begin with these `axes`, to `variables`, and describe the nesting.

    Containers other than dicts, lists and tuples become dicts, or with `as_fields` named tuples.
    """
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | np.generic):
        if np.iscomplexobj(tree):
            return {"complex": encode((tree.real, tree.imag), name, axes, variables)}
        name = name.replace("/", "_")
        while name in variables:
            name += "_"
        own = [f"{name}_axis{k}" for k in range(tree.ndim - len(axes))]
        variables[name] = ((*axes, *own), tree)
        return name

    def part(key: Any, value: PyTree) -> PyTree:
        return encode(value, f"{name}.{key}", axes, variables, as_fields)

    if type(tree) in {list, tuple}:
        return {type(tree).__name__: [part(k, v) for k, v in enumerate(tree)]}
    if isinstance(tree, dict):
        return {"dict": [[k, part(k, v)] for k, v in tree.items()]}
    fields = named_leaves(tree, lambda node: as_fields and node is not tree)
    return {"fields" if as_fields else "dict": [[k, part(k, v)] for k, v in fields.items()]}


def decode(tree: PyTree, dataset: Any) -> PyTree:
    if tree is None or isinstance(tree, str):
        return tree and dataset[tree].values[()]
    ((kind, items),) = tree.items()
    if kind == "complex":
        real, imaginary = decode(items, dataset)
        return real + 1j * imaginary
    if kind in {"dict", "fields"}:
        fields = {key: decode(item, dataset) for key, item in items}
        return fields if kind == "dict" else _named_tuple(*fields)(*fields.values())
    return (tuple if kind == "tuple" else list)(decode(item, dataset) for item in items)


@functools.cache
def _named_tuple(*fields: str) -> Any:
    return collections.namedtuple("State", fields, rename=True)
