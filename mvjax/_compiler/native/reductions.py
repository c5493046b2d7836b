"""Sums and their kin: in lanes along an array's longest axis, and written out along the others."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mvjax._compiler.native.arithmetic import converted
from mvjax._compiler.native.arrays import (
    Array,
    At,
    Entry,
    Shape,
    address_of,
    elementwise,
    lane_axis,
    positions,
    strides_of,
)
from mvjax._compiler.native.graph import Graph, Node, neutral
from mvjax._compiler.native.moving import concatenate, put, split

_IN_ORDER = 32  # Longer sums are added up in parts of this length, which loses fewer digits.


def reduce(op: str, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    graph, kept = x.graph, [k for k in range(len(x.shape)) if k not in axes]
    shape, extents = [x.shape[k] for k in kept], [x.shape[k] for k in axes]
    if not x.size:
        return Array.full(graph, graph.constant(neutral(op, x.dtype), x.dtype), shape)
    along = lane_axis(extents) if lane_axis(x.shape) in axes else None
    order = np.argsort([*kept, *axes])

    def terms(at: At) -> list[Entry]:
        indices = [(*at, *rest) for rest in positions(graph, extents, along)]
        return [(x, tuple(index[k] for k in order)) for index in indices]

    folded = Array(graph, shape, x.dtype, terms, lambda at, *values: _fold(graph, op, values))
    if along is None:
        return folded

    def across_lanes(at: At) -> Node:
        args = graph.hoisted([folded[at]], extents[along])
        return graph.load(graph.node("reduce", args, x.dtype, (extents[along], op), 1), 0)

    return _entry_by_entry(graph, shape, x.dtype, across_lanes)


def _fold(graph: Graph, op: str, values: Sequence[Node]) -> Node:
    if len(values) > _IN_ORDER:
        starts = range(0, len(values), _IN_ORDER)
        return _fold(graph, op, [_fold(graph, op, values[k : k + _IN_ORDER]) for k in starts])
    return functools.reduce(functools.partial(graph.apply, op), values)


def _entry_by_entry(
    graph: Graph, shape: Sequence[int], dtype: np.dtype, entry: Callable[[At], Node]
) -> Array:
    """An array whose entries can be computed only at known indices. For others it is stored."""

    def sources(at: At) -> list[Entry]:
        if not all(isinstance(i, int) for i in at):
            ones, indices = [1] * len(shape), positions(graph, shape, None)
            array.pieces = [(i, Array.full(graph, array[i], ones)) for i in indices]  # type: ignore[misc]
            array.stored()
        return []

    array = Array(graph, shape, dtype, sources, entry)
    return array


def cumulative(op: str, x: Array, *, axis: int, reverse: bool) -> Array:
    graph, strides = x.graph, strides_of(x.shape)
    if reverse or axis != lane_axis(x.shape):
        parts = split(x, sizes=[1] * x.shape[axis], axis=axis)[:: -1 if reverse else 1]
        for k in range(1, len(parts)):
            parts[k] = elementwise(
                functools.partial(graph.apply, op), x.dtype, *parts[k - 1 : k + 1]
            )
        return concatenate(*parts[:: -1 if reverse else 1], dimension=axis)
    rows = [
        graph.row(address_of(graph, put(at, axis, 0), strides), [x[at]], x.shape[axis], running=op)
        for at in positions(graph, x.shape, axis)
    ]
    return Array.held_in(graph, graph.node("array", rows, x.dtype, size=x.size), x.shape, strides)


def dot_general(
    a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    """The sum over the last axes of an outer product."""
    graph, (summed, batch) = a.graph, dimension_numbers
    dtype = np.dtype(preferred_element_type or np.promote_types(a.dtype, b.dtype))
    free = [
        [k for k in range(len(x.shape)) if k not in (*summed[side], *batch[side])]
        for side, x in enumerate((a, b))
    ]
    # For each axis of the product, the axis of `a` and that of `b` which run along it.
    pairs = [*zip(*batch, strict=True), *((k, None) for k in free[0])]
    pairs += [*((None, k) for k in free[1]), *zip(*summed, strict=True)]
    shape = [b.shape[j] if i is None else a.shape[i] for i, j in pairs]

    def spread(x: Array, side: int) -> Array:
        places = [[pair[side] for pair in pairs].index(k) for k in range(len(x.shape))]
        return x.view(shape, lambda at: [at[k] for k in places])

    def product(*factors: Node) -> Node:
        return graph.apply("mul", *(converted(graph, factor, dtype) for factor in factors))

    terms = elementwise(product, dtype, spread(a, 0), spread(b, 1))
    return reduce("add", terms, axes=range(len(shape) - len(summed[0]), len(shape)))


def arg_extreme(op: str, x: Array, *, axes: Shape, index_dtype: np.dtype) -> Array:
    """The first index of the largest or the smallest entry, or of a NaN."""
    graph, (axis,), dtype = x.graph, axes, np.dtype(index_dtype)
    best = reduce(op, x, axes=axes)

    def sources(at: At) -> list[Entry]:
        return [(x, at), (best, at[:axis] + at[axis + 1 :])]

    def candidate(at: At, value: Node, best: Node) -> Node:
        wins = graph.apply("or", graph.apply("eq", value, best), graph.apply("ne", value, value))
        index = converted(graph, graph.value(at[axis]), dtype)
        return graph.apply("select", wins, index, x.shape[axis] - 1)

    return reduce("min", Array(graph, x.shape, dtype, sources, candidate), axes=axes)


_OPS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
REDUCTIONS: dict[str, Callable[..., Array]] = {
    "dot_general": dot_general,
    **{f"reduce_{name}": functools.partial(reduce, op) for name, op in _OPS.items()},
    **{f"reduce_{op}": functools.partial(reduce, op) for op in ("and", "or")},
    **{f"cum{name}": functools.partial(cumulative, op) for name, op in _OPS.items()},
    **{f"arg{op}": functools.partial(arg_extreme, op) for op in ("max", "min")},
}
