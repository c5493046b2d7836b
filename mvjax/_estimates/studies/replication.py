"""Run independent replicas, and lay their results out as rows."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count
from mvjax._solver.monitors import warning_once
from mvjax._solver.noise import key_words

# Studies run this many replicas at a time, so that they share compiled code.
GROUP = 8


def replicated(run: Callable[[Array, int], np.ndarray], key: Array, replicas: int) -> np.ndarray:
    """Join the rows of `run(key, count)` over groups of replicas, and warn only of the worst."""
    key_words(key)
    count = min(check_count("replicas", replicas, at_least=3), GROUP)
    with warning_once():
        groups = [run(jax.random.fold_in(key, k), count) for k in range(-(-int(replicas) // count))]
    return np.concatenate(groups)[: int(replicas)].astype(float)


def as_rows(tree: PyTree, rows: int) -> np.ndarray:
    """What `observe` returned, with its leaves side by side in each of `rows` rows."""
    return np.hstack([np.asarray(leaf).reshape(rows, -1) for leaf in jax.tree.leaves(tree)])


def shaped_like(template: PyTree, row: np.ndarray) -> PyTree:
    """The inverse of `as_rows`, for one row."""
    leaves, structure = jax.tree.flatten(template)
    parts = np.split(row, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
