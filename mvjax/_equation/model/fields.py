"""A model's fields, as parameters and as structure."""

import dataclasses
import difflib
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._base.trees import is_parameter, named_leaves
from mvjax._equation.measure import as_bcoo
from mvjax._equation.model.model import Model


def with_float_fields(model: Model) -> Model:
    """Make the fields traceable: an int in a float field becomes a float, and SciPy's matrices
    JAX's.
    """
    names = {f.name for f in dataclasses.fields(model) if f.type in (float, "float")}

    def convert(path: Any, leaf: Any) -> Any:
        if hasattr(leaf, "tocoo"):
            return as_bcoo(leaf)
        return float(leaf) if type(leaf) is int and path[0].name in names else leaf

    return jax.tree.map_with_path(convert, model)


def float_fields(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves that hold floats, by names such as `marks.scale`."""
    arrays = {k: np.asarray(leaf) for k, leaf in named_leaves(tree).items() if is_parameter(leaf)}
    return {name: array for name, array in arrays.items() if array.dtype.kind == "f"}


def is_under(leaf: str, name: str) -> bool:
    """Whether a leaf is part of a field. `frequency.scale` is short for `frequency.law.scale`."""
    return any(f"{path}.".startswith(f"{name}.") for path in (leaf, leaf.replace(".law.", ".")))


def leaves_named(owner: str, leaves: Collection[str], name: str) -> list[str]:
    """Those of the `leaves` that lie under a name from the user. There must be some."""
    if found := [leaf for leaf in leaves if is_under(leaf, name)]:
        return found
    fields = list(dict.fromkeys(leaf.split(".")[0] for leaf in leaves))
    close = difflib.get_close_matches(name, [*fields, *leaves], 1)
    raise ValueError(
        f"{owner} has no field {name!r} that holds floats. "
        + (f"Did you mean {close[0]!r}?" if close else f"Choose from {fields}.")
    )


def describe(model: eqx.Module) -> tuple[dict[str, Any], tuple[tuple[str, str], ...]]:
    """A model's parameters, and its other fields as text."""
    leaves = named_leaves(model)
    others = {
        name: getattr(leaf, "__name__", None) or repr(leaf)
        for name, leaf in leaves.items()
        if not is_parameter(leaf)
    }
    # A copy, since the user may go on to change an array in place.
    numbers = {
        k: v.copy() if isinstance(v, np.ndarray) else v
        for k, v in leaves.items()
        if k not in others
    }
    return numbers, tuple(others.items())
