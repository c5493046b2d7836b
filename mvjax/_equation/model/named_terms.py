"""Flatten what a model's methods return for a state with named leaves.

Each function takes the method as a `call` without arguments, and the flat particle `x`. Errors name
the method as `what`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.state_tree import StateTree
from mvjax._compiler.jaxpr import is_always_zero
from mvjax._equation.laws import largest_integer

Call = Callable[[], PyTree]

_FEW_NOISES = 4  # So many, in a state with twice as many coordinates, are cheaper as columns.


def flat_drift(call: Call, tree: StateTree, x: Array, what: str) -> Array:
    return tree.flatten(tree.structure.unflatten(_on_floats(call, tree, what)), x.dtype, what)


def flat_diffusion(call: Call, tree: StateTree, x: Array, what: str) -> Array:
    """A diagonal, or a `(d, m)` matrix.

    Entries shaped like their leaf have noises of their own. Those with one more axis, which is the
    last, share the Brownian motions along it.
    """
    entries = [e if e is None else jnp.asarray(e) for e in _on_floats(call, tree, what)]
    shared = {
        k: entry.reshape(-1, entry.shape[-1])
        for k, (entry, shape) in enumerate(zip(entries, tree.shapes, strict=True))
        if entry is not None and entry.ndim and entry.shape[:-1] == shape
    }
    own = [None if k in shared else entry for k, entry in enumerate(entries)]
    diagonal = tree.flatten(tree.structure.unflatten(own), x.dtype, what)
    noisy = [
        i for entry, at in zip(own, tree.coordinates, strict=True) if entry is not None for i in at
    ]
    if not shared and not 0 < len(noisy) <= min(_FEW_NOISES, tree.size // 2):
        return diagonal
    columns = [jnp.where(np.eye(tree.size, dtype=bool)[:, noisy], diagonal[:, None], 0)]
    if len(counts := {rows.shape[1] for rows in shared.values()}) > 1:
        raise ValueError(
            f"{what} gives its leaves {sorted(counts)} Brownian motions to share. Give all of "
            "them one length on the last axis, with zeros for those that a leaf does not feel."
        )
    for m in counts:
        blocks = [shared.get(k, np.zeros((math.prod(s), m))) for k, s in enumerate(tree.shapes)]
        columns.insert(0, jnp.concatenate(blocks, dtype=x.dtype))
    return jnp.concatenate([block for block in columns if block.size], axis=1)


def flat_jump(call: Call, tree: StateTree, x: Array, what: str, measure: Any) -> Array:
    """γ. It is NaN if it would leave an integer leaf with a fraction, or too large to hold."""
    entries = _entries(call, tree, what)
    if getattr(measure, "compensated", True) and (
        name := _moved_integer(call, entries, tree, what)
    ):
        raise ValueError(
            f"{what} changes the integer leaf {name}, so its jumps cannot be compensated by a "
            "drift. Give their CompoundPoisson compensated=False."
        )

    def whole(entry: Any, leaf: Array, kind: str) -> Any:
        if entry is None or kind == "f" or np.shape(entry) not in {(), leaf.shape}:
            return entry
        size = jnp.asarray(entry, x.dtype)
        is_exact = (size == jnp.round(size)) & (jnp.abs(leaf + size) <= largest_integer(x.dtype))
        return jnp.where(is_exact, size, jnp.nan)

    leaves = tree.structure.flatten_up_to(tree.as_floats().unflatten(x))
    sizes = tree.structure.unflatten(map(whole, entries, leaves, tree.kinds))
    return tree.flatten(sizes, x.dtype, what)


def _entries(call: Call, tree: StateTree, what: str) -> list[Any]:
    if (value := call()) is None:
        raise TypeError(f"{what} returned None. Add a return statement.")
    return tree.match(value, f"What {what} returns")


def _on_floats(call: Call, tree: StateTree, what: str) -> list[Any]:
    """Each leaf's entry in a drift or a diffusion, which must leave the integer leaves alone."""
    if name := _moved_integer(call, entries := _entries(call, tree, what), tree, what):
        raise ValueError(
            f"{what} moves {name}, which is an integer leaf and changes only by jumps. Leave it "
            "out. If it is meant to be a float, start it from floats, as in mv.PointMass(0.0)."
        )
    return [entry if kind == "f" else None for entry, kind in zip(entries, tree.kinds, strict=True)]


def _moved_integer(call: Call, entries: list[Any], tree: StateTree, what: str) -> str | None:
    """The name of an integer leaf whose entry may not be 0, if there is one."""

    def entry_of(k: int) -> Any:
        return _entries(call, tree, what)[k]

    for k, (entry, kind) in enumerate(zip(entries, tree.kinds, strict=True)):
        is_given = kind != "f" and entry is not None
        if is_given and not is_always_zero(functools.partial(entry_of, k)):
            return tree.names[k]
    return None
