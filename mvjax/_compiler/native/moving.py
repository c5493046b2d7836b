"""The primitives that only move entries, each as a change of index.

Every index that a program computes is clipped, or masked, before it becomes an address.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mvjax._compiler.native.arrays import Array, At, Entry, Shape, row_major
from mvjax._compiler.native.graph import BOOL, Index, Node, as_index


def broadcast_in_dim(x: Array, *, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> Array:
    axes = [*zip(broadcast_dimensions, x.shape, strict=True)]
    return x.view(shape, lambda at: [at[k] if n > 1 else 0 for k, n in axes])


def transpose(x: Array, *, permutation: Shape) -> Array:
    order = np.argsort(permutation)
    return x.view([x.shape[k] for k in permutation], lambda at: [at[k] for k in order])


def squeeze(x: Array, *, dimensions: Shape) -> Array:
    return reshape(x, new_sizes=tuple(n for k, n in enumerate(x.shape) if k not in dimensions))


def reshape(x: Array, *, new_sizes: Shape, dimensions: Shape | None = None, **_: Any) -> Array:
    x = x if dimensions is None else transpose(x, permutation=dimensions)
    # An axis is kept if it has the same length as an old one, and as many entries before it.
    old = {(math.prod(x.shape[:k]), n): k for k, n in enumerate(x.shape)}
    kept = [old.get((math.prod(new_sizes[:k]), n)) for k, n in enumerate(new_sizes)]

    def sources(at: At) -> list[Entry]:
        varying = {kept[k]: i for k, i in enumerate(at) if not isinstance(i, int)}
        if None in varying:
            buffer = x.stored(row_major(x.shape))
            return [(Array.held_in(x.graph, buffer, new_sizes, row_major(new_sizes)), at)]
        flat = sum(i * s for i, s in zip(at, row_major(new_sizes), strict=True) if type(i) is int)
        fixed = map(int, np.unravel_index(flat, x.shape))
        return [(x, tuple(varying.get(k, i) for k, i in enumerate(fixed)))]

    return Array(x.graph, new_sizes, x.dtype, sources, is_view=x.is_view)


def window(x: Array, starts: Sequence[Index], shape: Sequence[int], steps: Any = None) -> Array:
    """The entries `x[starts + steps * at]`, which must be in range."""
    graph, axes = x.graph, [*zip(starts, steps or [1] * len(shape), strict=True)]

    def source(at: At) -> list[Index]:
        pairs = zip(at, axes, strict=True)
        return [graph.plus(graph.times(i, step), start) for i, (start, step) in pairs]

    return x.view(shape, source)


def slice_(x: Array, *, start_indices: Shape, limit_indices: Shape, strides: Any) -> Array:
    steps = [*map(int, strides or [1] * len(x.shape))]
    shape = [*map(len, map(range, start_indices, limit_indices, steps))]
    return window(x, [*map(int, start_indices)], shape, steps)


def rev(x: Array, *, dimensions: Shape) -> Array:
    starts = [n - 1 if k in dimensions else 0 for k, n in enumerate(x.shape)]
    return window(x, starts, x.shape, [-1 if k in dimensions else 1 for k in range(len(starts))])


def split(x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    zeros, sizes = (0,) * len(x.shape), [*map(int, sizes)]
    parts = zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
    return [window(x, put(zeros, axis, k), put(x.shape, axis, n)) for k, n in parts]


def unstack(x: Array, *, axis: int) -> list[Array]:
    return [squeeze(a, dimensions=(axis,)) for a in split(x, sizes=[1] * x.shape[axis], axis=axis)]


def concatenate(*parts: Array, dimension: int) -> Array:
    first, parts = parts[0], tuple(part for part in parts if part.size)
    *starts, length = itertools.accumulate((part.shape[dimension] for part in parts), initial=0)

    def sources(at: At) -> list[Entry]:
        if not isinstance(i := at[dimension], int):
            whole.stored()
            return []
        k = bisect.bisect_right(starts, i) - 1
        return [(parts[k], put(at, dimension, i - starts[k]))]

    whole = Array(first.graph, put(first.shape, dimension, length), first.dtype, sources)
    zeros = (0,) * len(first.shape)
    whole.pieces = [(put(zeros, dimension, k), a) for k, a in zip(starts, parts, strict=True)]
    return whole


def stack(*parts: Array, axis: int) -> Array:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenate(*(reshape(part, new_sizes=shape) for part in parts), dimension=axis)


def tile(x: Array, *, reps: Shape) -> Array:
    for axis, count in enumerate(reps):
        x = concatenate(*[x] * count, dimension=axis) if count > 1 else x
    return x


def pad(x: Array, value: Array, *, padding_config: Any) -> Array:
    starts, ends, gaps = ([int(each[k]) for each in padding_config] for k in range(3))
    sides = zip(x.shape, starts, ends, gaps, strict=True)
    shape = [low + n + max(n - 1, 0) * gap + high for n, low, high, gap in sides]
    return overlaid(value.view(shape, lambda at: ()), x, starts, [gap + 1 for gap in gaps])


def overlaid(
    base: Array,
    piece: Array,
    starts: Sequence[Index],
    steps: Sequence[int] | None = None,
    merge: Callable[[Node, Node], Node] = lambda old, new: new,
) -> Array:
    """`base`, in which the entries at `starts + steps * at` are merged with those of `piece`."""
    graph, steps = base.graph, steps or [1] * len(starts)

    def entry(at: At, old: Node) -> Node:
        inside, within = graph.constant(piece.size > 0, BOOL), []
        for i, start, step, n, whole in zip(
            at, starts, steps, piece.shape, base.shape, strict=True
        ):
            if (start, step, n) == (0, 1, whole):
                within.append(i)
                continue
            offset = graph.value(graph.plus(i, graph.times(start, -1)))
            within.append(graph.clipped(as_index(graph.apply("div", offset, step)), n - 1))
            hits = graph.apply("eq", graph.value(graph.times(within[-1], step)), offset)
            inside = graph.apply("and", inside, hits)
        if inside.known is np.False_:
            return old
        return graph.apply("select", inside, merge(old, piece[tuple(within)]), old)

    return Array(graph, base.shape, base.dtype, lambda at: [(base, at)], entry)


def put(values: Sequence[Any], axis: int, value: Any) -> tuple[Any, ...]:
    return (*values[:axis], value, *values[axis + 1 :])


MOVING: dict[str, Callable[..., Any]] = {"slice": slice_} | {
    f.__name__: f
    for f in (
        *(broadcast_in_dim, transpose, squeeze, reshape, rev),
        *(split, unstack, concatenate, stack, tile, pad),
    )
}
