"""The primitives whose indices are data: gathers, scatters and dynamic slices, as XLA defines them.

Every such index is clipped, or its entry is dropped, before it becomes an address. That holds even
where the user has promised that it is in range.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from mvjax._compiler.native.arrays import (
    Array,
    At,
    Shape,
    address_of,
    positions,
    row_major,
    strides_of,
)
from mvjax._compiler.native.graph import BOOL, INDEX, Graph, Index, Node, as_index, neutral
from mvjax._compiler.native.moving import overlaid, window

_MERGES = "add", "sub", "mul", "min", "max"
_FEW = 16  # So many updates at known places are merged into the expression, with no scatter.


def _clipped(graph: Graph, index: Node, high: int) -> tuple[Index, Node]:
    """An integer of any dtype, moved to between 0 and `high`, and whether it was there already."""
    near = graph.apply("min", graph.apply("max", index, 0), min(high, np.iinfo(index.dtype).max))
    narrow = near if near.dtype == INDEX else graph.apply("convert", near, dtype=INDEX)
    return as_index(narrow) if high else 0, graph.apply("eq", near, index)


def _starts(x: Array, starts: Sequence[Array], sizes: Sequence[int]) -> list[Index]:
    axes = zip(starts, x.shape, sizes, strict=True)
    return [_clipped(x.graph, start[()], whole - n)[0] for start, whole, n in axes]


def dynamic_slice(x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    first = _starts(x, starts, slice_sizes)
    is_known = all(isinstance(i, int) for i in first)
    return window(x if is_known else x.addressable(), first, slice_sizes)


def dynamic_update_slice(x: Array, update: Array, *starts: Array) -> Array:
    graph, first, strides = x.graph, _starts(x, starts, update.shape), strides_of(x.shape)
    if not update.size or all(isinstance(i, int) for i in first):
        return overlaid(x, update, first)
    rows = update.rows(address_of(graph, first, strides), strides)
    buffer = graph.node("update", [x.stored(here=True), *rows], x.dtype, size=x.size)
    return Array.held_in(graph, buffer, x.shape, strides)


class _Windows:
    """Where the windows of a gather or a scatter lie in its operand `x`.

    An entry of a gather's result, or of a scatter's updates, has some axes that run `within` its
    window. The others pick the row of `indices` at which the window begins.
    """

    def __init__(self, x: Array, indices: Array, numbers: Any) -> None:
        self.x, self.indices = x, indices
        self.within, dropped, self.indexed, self.batch_axes, self.batch_of = numbers
        self.axes = [k for k in range(len(x.shape)) if k not in (*dropped, *self.batch_axes)]

    def start(self, row: At, sizes: Sequence[int]) -> tuple[list[Index], Node]:
        """Where a row's window begins, and whether that is where its indices say."""
        graph, shape = self.x.graph, self.x.shape
        start: list[Index] = [0] * len(shape)
        fits = graph.constant(True, BOOL)
        for column, k in enumerate(self.indexed):
            start[k], inside = _clipped(graph, self.indices[*row, column], shape[k] - sizes[k])
            fits = graph.apply("and", fits, inside)
        for k, axis in zip(self.batch_axes, self.batch_of, strict=True):
            start[k] = row[axis]
        return start, fits

    def place(self, at: At, sizes: Sequence[int]) -> tuple[At, Node]:
        """An entry's index in `x`, and whether its window fits."""
        place, fits = self.start(tuple(i for k, i in enumerate(at) if k not in self.within), sizes)
        for k, axis in zip(self.axes, self.within, strict=True):
            place[k] = self.x.graph.plus(place[k], at[axis])
        return tuple(place), fits


def gather(
    x: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Array:
    graph, windows = x.graph, _Windows(x, indices, dimension_numbers)
    shape = [*indices.shape[:-1]]
    for k, axis in zip(windows.axes, windows.within, strict=True):
        shape.insert(axis, slice_sizes[k])

    def entry(at: At) -> Node:
        place, fits = windows.place(at, slice_sizes)
        is_known = all(isinstance(place[k], int) for k in windows.indexed)
        value = (x if is_known else x.addressable())[place]
        if mode != GatherScatterMode.FILL_OR_DROP:
            return value
        return graph.apply("select", fits, value, graph.constant(fill_value, x.dtype))

    is_view = x.is_view and indices.size == 1
    return Array(graph, shape, x.dtype, lambda at: (), entry, is_view)


def scatter(
    op: str | None,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    """Merge the updates into `x` by `op`, one after another. With no `op` they replace entries."""
    graph, windows, sizes = x.graph, _Windows(x, indices, dimension_numbers), [1] * len(x.shape)
    for k, axis in zip(windows.axes, windows.within, strict=True):
        sizes[k] = updates.shape[axis]
    clips = mode == GatherScatterMode.CLIP
    if not updates.size or (op == "add" and _is_zero(updates)):
        return x
    if not windows.batch_axes and math.prod(indices.shape[:-1]) <= _FEW:
        rows = [*positions(graph, indices.shape[:-1], None)]
        starts = [windows.start(row, sizes) for row in rows]
        if all(fits.op == "constant" for _, fits in starts):
            merge = functools.partial(graph.apply, op) if op else lambda old, new: new
            for row, (start, fits) in zip(rows, starts, strict=True):
                if clips or fits.known:
                    x = overlaid(x, _window_of(updates, windows, row, sizes), start, None, merge)
            return x

    def address(at: At) -> Node:
        place, fits = windows.place(at, sizes)
        found = graph.value(address_of(graph, place, strides_of(x.shape)))
        return found if clips else graph.apply("select", fits, found, -1)

    # Updates of one entry must keep their order, which only a single list of them does in lanes.
    is_list = sum(n > 1 for n in indices.shape[:-1]) - len(windows.batch_axes) <= 1
    layout = (strides_of if is_list else row_major)(updates.shape)
    lists = Array.of(graph, updates.shape, INDEX, address), updates
    args = [x.stored(here=True), *(a.stored(layout) for a in lists)]
    buffer = graph.node("scatter", args, x.dtype, op, x.size)
    return Array.held_in(graph, buffer, x.shape, strides_of(x.shape))


def _window_of(updates: Array, windows: _Windows, row: At, sizes: list[int]) -> Array:
    """One row's updates, with the axes of the operand."""

    def source(at: At) -> list[Index]:
        index = [*row]
        for k, axis in zip(windows.axes, windows.within, strict=True):
            index.insert(axis, at[k])
        return index

    return updates.view(sizes, source)


def _is_zero(x: Array) -> bool:
    rows = x.rows(0, strides_of(x.shape))
    return all(value.known == neutral("add", x.dtype) for row in rows for value in row.args[2:])


INDEXING: dict[str, Callable[..., Array]] = {
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "gather": gather,
    "scatter": functools.partial(scatter, None),
    **{f"scatter-{op}": functools.partial(scatter, op) for op in _MERGES},
}
