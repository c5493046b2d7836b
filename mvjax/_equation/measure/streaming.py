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
# From so many items on, an iteration's terms do not fit in cache, and longer iterations repay their
# time to compile.
_MANY = 2**14
_FEW_ENTRIES = 8
_BLOCK = 2**26  # So many numbers take a GPU far longer than launching their kernel does.


def streamed_sum(term: Callable[[Any], Any], items: PyTree) -> PyTree:
    """The sum of `term(item)` along the last axis of `items`. Reverse mode needs O(N) memory."""
    n = jax.tree.leaves(items)[0].shape[-1]
    term = jax.jit(term)  # Traced once, called many times.
    shapes, entries = _size_of(term, items)
    at_once = 2 * _AT_ONCE if entries == 1 and n >= _MANY else _AT_ONCE

    def by_entry(item: PyTree) -> PyTree:
        # So `vmap_last` keeps them apart.
        item = jax.tree.map(lambda a: _joined(a, _split(a)), item)
        return jax.tree.map(_split, term(item))

    def add_up(chunk: Any, size: int) -> PyTree:
        if not 1 < entries <= _FEW_ENTRIES or n >= _MANY:
            return pairwise_sum([term(_item(chunk, k)) for k in range(size)])
        # A short vector's entries share most of their work. In this form it is done once.
        terms = vmap_last(by_entry, chunk, fast_math=False)
        return jax.tree.map(_joined, shapes, pairwise_sum([_item(terms, k) for k in range(size)]))

    return _in_turns(add_up, items, at_once)


def blocked_sum(term: Callable[[Any], Any], items: Any, queries: int) -> PyTree:
    """`streamed_sum` for a GPU, in blocks as large as memory allows for so many `queries`."""
    _, entries = _size_of(term, items)

    def add_up(chunk: Any, size: int) -> PyTree:
        return jax.tree.map(lambda terms: terms.sum(-1), vmap_last(term, chunk, fast_math=False))

    return _in_turns(add_up, items, max(_BLOCK // (queries * max(entries, 1)), _AT_ONCE))


def _size_of(term: Callable[[Any], Any], items: PyTree) -> tuple[Any, int]:
    """The shapes of one term, and how many numbers they hold."""
    shapes = jax.eval_shape(term, jax.tree.map(lambda a: a[..., 0], items))
    return shapes, sum(leaf.size for leaf in jax.tree.leaves(shapes))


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


def _split(value: Array) -> Any:
    return [*jnp.ravel(value)] if 0 < value.size <= _FEW_ENTRIES else value


def _joined(like: Any, value: Any) -> Array:
    return jnp.stack(value).reshape(like.shape) if isinstance(value, list) else value
