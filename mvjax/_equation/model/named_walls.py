"""From walls that name the leaves of a state to walls on its flat coordinates."""

from typing import Any

import numpy as np

from mvjax._base.checks import is_traced
from mvjax._base.state_tree import StateTree, names_leaves
from mvjax._base.trees import replace_fields
from mvjax._equation.model.walls import (
    Reflect,
    Wall,
    check_order,
    checked_side,
    kills,
)


def flat_wall(wall: Wall, tree: StateTree | None) -> Wall:
    kind = type(wall).__name__
    to: Any = getattr(wall, "to", None)
    pairs = isinstance(wall, Reflect) and wall.velocity
    if tree is None:
        named = [*map(names_leaves, (wall.low, wall.high, to))]
        if any(named) or any(isinstance(position, str) for position, _ in pairs or ()):
            raise TypeError(f"{kind} names leaves, but the state has none. Pass a dict as x0.")
        return wall
    low = _by_coordinate(f"{kind}'s low", wall.low, -np.inf, tree)
    high = _by_coordinate(f"{kind}'s high", wall.high, np.inf, tree)
    check_order(kind, low, high)
    fields = {"low": low, "high": high}
    if pairs:
        fields["velocity"] = tuple(pair for names in pairs for pair in _index_pairs(*names, tree))
    if callable(to):
        fields["to"] = lambda x: tree.updated(x, to(tree.unflatten(x)), "What Reset's to returns")
    elif not kills(wall) and (isinstance(to, tuple) or names_leaves(to) or np.ndim(to)):
        fields["to"] = _by_coordinate("Reset's to", to, np.nan, tree)
    return replace_fields(wall, **fields)


def _by_coordinate(what: str, side: Any, infinite: float, tree: StateTree) -> Any:
    if side is None:
        return None
    entries = checked_side(what, tree.by_coordinate(side, what), infinite)
    for entry, is_integer, label in zip(entries, tree.is_integer, tree.labels, strict=True):
        if is_integer and entry is not None and not is_traced(entry) and entry % 1:
            raise ValueError(f"{what} is {entry} for the integer {label}. Pass a whole number.")
    return entries


def _index_pairs(position: Any, velocity: Any, tree: StateTree) -> list[tuple[int, int]]:
    (positions, _), (velocities, _) = tree.part(position), tree.part(velocity)
    if len(positions) != len(velocities):
        raise ValueError(f"Reflect pairs {position} with {velocity}, which differ in shape.")
    return [*zip(positions, velocities, strict=True)]
