"""A sum over many items, a few at a time. For all x at once, it is a loop of vector operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.numerics import pairwise_sum
from mvjax._compiler.rewrites import vmap_last
from mvjax._compiler.runtime import no_fuse

_AT_ONCE = 16
_BLOCK = 2**26  # So many numbers take a GPU far longer than launching their kernel does.


def streamed_sum(term: Callable[[Any], Any], items: PyTree) -> PyTree:
    """The sum of `term(item)` along the last axis of `items`. Reverse mode needs O(N) memory."""
    term = jax.jit(term)  # Traced once, called many times.

    def add_up(chunk: Any, size: int) -> PyTree:
        return pairwise_sum([term(_item(chunk, k)) for k in range(size)])

    return _in_turns(add_up, items, _AT_ONCE)


def blocked_sum(term: Callable[[Any], Any], items: Any, queries: int) -> PyTree:
    """`streamed_sum` for a GPU, in blocks as large as memory allows for so many `queries`."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(term, _item(items, 0))))

    def add_up(chunk: Any, size: int) -> PyTree:
        return jax.tree.map(lambda terms: terms.sum(-1), vmap_last(term, chunk, fast_math=False))

    return _in_turns(add_up, items, max(_BLOCK // (queries * max(entries, 1)), _AT_ONCE))


def _in_turns(add_up: Callable[[Any, int], Any], items: PyTree, at_once: int) -> PyTree:
    n = jax.tree.leaves(items)[0].shape[-1]
    head = (n - 1) % at_once + 1
    first = add_up(jax.tree.map(lambda a: a[..., :head], items), head)
    add_chunk = jax.checkpoint(lambda chunk: add_up(chunk, at_once), prevent_cse=False)

    def chunks(a: Array) -> Array:
        return jnp.moveaxis(a[..., head:].reshape(*a.shape[:-1], -1, at_once), -2, 0)

    def accumulate(running: Any, chunk: PyTree) -> tuple[Any, None]:
        chunk = jax.tree.map(lambda a: no_fuse(lambda: a), chunk)
        return jax.tree.map(jnp.add, running, add_chunk(chunk)), None

    return first if head == n else lax.scan(accumulate, first, jax.tree.map(chunks, items))[0]


def _item(items: PyTree, k: int) -> PyTree:
    return jax.tree.map(lambda a: lax.index_in_dim(a, k, -1, keepdims=False), items)
