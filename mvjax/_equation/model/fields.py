"""A model's fields, as parameters and as structure."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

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
