"""What a flat model, which `flattening.py` makes, remembers of the user's named leaves."""

from typing import Any

import numpy as np

from mvjax._base.state_tree import StateTree


def state_tree_of(model: Any) -> StateTree | None:
    """The leaves of the model's state, or None if the user wrote it for numbers or vectors."""
    return vars(type(model)).get("_state_tree")


def integer_coordinates(model: Any) -> np.ndarray | None:
    """Whether each coordinate holds whole numbers, or None if none does."""
    tree = state_tree_of(model)
    return tree.is_integer if tree and tree.is_integer.any() else None


def users_model(model: Any) -> Any:
    """The model that a flat one was made from, with the flat one's fields."""
    return as_class(model, type(model).__base__) if state_tree_of(model) else model


def as_class(model: Any, kind: Any) -> Any:
    """An instance of `kind` with the model's fields, made without calling a constructor."""
    new = object.__new__(kind)
    vars(new).update(vars(model))
    return new
