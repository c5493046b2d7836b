"""A jaxpr's arrays, as functions from an index to a value of the graph.

Nothing is computed until an entry is asked for. So a chain of elementwise operations and transposes
becomes one expression, and needs no array in between. Whoever stores an array asks for its longest
axis in lanes, and for each position along the other axes by itself.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mvjax._compiler.native.graph import Graph, Index, Node, Unsupported

At = tuple[Index, ...]
Shape = tuple[int, ...]
Entry = tuple["Array", At]

FEWEST_LANES = 4
_MOST_WRITTEN_OUT = 4096


class Array:
    """The entry `at` an index is `combine(at, *values)`, of the entries that `sources(at)` lists.

    Attributes:
        is_view: Whether any entry costs no more than a load, so that storing it would gain nothing.
        pieces: If it is made of parts, each one with the index at which it begins.
        memory: Once it is stored, its buffer and its strides.
    """

    def __init__(
        self,
        graph: Graph,
        shape: Sequence[int],
        dtype: np.dtype,
        sources: Callable[[At], Sequence[Entry]],
        combine: Callable[..., Node] = lambda at, value: value,
        is_view: bool = False,
    ) -> None:
        self.graph, self.shape, self.dtype = graph, tuple(shape), dtype
        self._sources, self._combine, self.is_view = sources, combine, is_view
        self.pieces: list[tuple[Shape, Array]] = []
        self.memory: tuple[Node, Shape] | None = None
        self._entries: dict[At, Node] = {}

    @classmethod
    def of(
        cls, graph: Graph, shape: Sequence[int], dtype: np.dtype, entry: Callable[[At], Node]
    ) -> "Array":
        """An array that is made of no other."""
        return cls(graph, shape, dtype, lambda at: (), entry, is_view=True)

    @classmethod
    def full(cls, graph: Graph, value: Node, shape: Sequence[int] = ()) -> "Array":
        return cls.of(graph, shape, value.dtype, lambda at: value)

    @classmethod
    def held_in(cls, graph: Graph, buffer: Node, shape: Shape, strides: Shape) -> "Array":
        array = cls(graph, shape, buffer.dtype, lambda at: ())
        array._move_to(buffer, strides)
        return array

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, at: At) -> Node:
        # A chain of operations can be far longer than Python lets a recursion be.
        stack: list[tuple[Array, At, Any]] = [(self, at, None)]
        while stack:
            array, index, sources = stack.pop()
            if index in array._entries:
                continue
            if sources is None:
                stack.append((array, index, sources := array._sources(index)))
                stack += [(a, i, None) for a, i in reversed(sources)]
            else:
                array._entries[index] = array._combine(index, *[a[i] for a, i in sources])
        return self._entries[at]

    def view(self, shape: Sequence[int], source: Callable[[At], Sequence[Index]]) -> "Array":
        """The array whose entry `at` an index is this one's at `source(at)`."""

        def sources(at: At) -> list[Entry]:
            return [(self, tuple(source(at)))]

        return Array(self.graph, shape, self.dtype, sources, is_view=self.is_view)

    def addressable(self) -> "Array":
        """This array, ready to be read at indices that are known only at run time."""
        if not self.is_view:
            self.stored()
        return self

    def stored(self, strides: Shape | None = None, *, here: bool = False) -> Node:
        """A buffer with this array, by default in the layout of `strides_of`.

        One that a loop will overwrite is made `here`, anew in each turn of an enclosing loop.
        """
        graph, strides = self.graph, strides or strides_of(self.shape)
        if self.memory and self.memory[1] == strides:
            return self.memory[0]
        rows = self.rows(0, strides)
        if (buffer := _copied_from(graph, rows, self.size)) is None:
            values = {value for row in rows for value in row.args[2:]}
            if len(values) == 1 and not (value := values.pop()).lanes:
                rows = [graph.row(0, [value], self.size)]
            if here and max(row.depth for row in rows) < graph.scope.depth:
                return graph.node("array", [*rows, graph.scope], self.dtype, size=self.size)
            buffer = graph.node("array", rows, self.dtype, size=self.size)
        self._move_to(buffer, strides)
        return buffer

    def _move_to(self, buffer: Node, strides: Shape) -> None:
        self.memory, self.is_view, self.pieces, self._entries = (buffer, strides), True, [], {}
        self._sources = lambda at: ()
        self._combine = lambda at: self.graph.load(buffer, address_of(self.graph, at, strides))

    def rows(self, offset: Index, strides: Shape) -> list[Node]:
        """The rows that write this array into a buffer, from `offset` on."""
        graph = self.graph
        if self.pieces:
            starts = [graph.plus(offset, address_of(graph, at, strides)) for at, _ in self.pieces]
            parts = zip(starts, self.pieces, strict=True)
            return [row for start, (_, piece) in parts for row in piece.rows(start, strides)]
        axis = lane_axis(self.shape)
        count, stride = (1, 1) if axis is None else (self.shape[axis], strides[axis])
        values: dict[int, Node] = {}
        for at in positions(graph, self.shape, axis):
            start = sum(i * s for i, s in zip(at, strides, strict=True) if isinstance(i, int))
            values[start] = self[at]
        if stride == 2 and all(k ^ 1 in values for k in values):  # Two rows make one without gaps.
            pairs = [(k, [values[k], values[k + 1]]) for k in sorted(values)[::2]]
        else:
            pairs = [(k, [values[k]]) for k in sorted(values)]
        return [graph.row(graph.plus(offset, k), each, count, stride) for k, each in pairs]


def _copied_from(graph: Graph, rows: list[Node], size: int) -> Node | None:
    """The buffer that these rows only copy, if there is one."""
    first = rows[0].args[2]
    if first.op != "load" or (buffer := first.args[0]).size != size:
        return None
    for row in rows:
        (offset, _, *values), (count, stride, _) = row.args, row.param
        address = graph.plus(graph.lane(count) if count > 1 else 0, offset)
        if stride != 1 or values != [graph.load(buffer, address)]:
            return None
    return buffer


def lane_axis(shape: Sequence[int]) -> int | None:
    """The last of the longest axes, unless it is too short for a vector."""
    if max(shape, default=0) < FEWEST_LANES:
        return None
    return max(range(len(shape)), key=lambda k: (shape[k], k))


def positions(graph: Graph, shape: Sequence[int], lanes: int | None) -> Iterator[At]:
    """Indices that cover an array, with the axis `lanes` in lanes."""
    axes: list[Any] = [[graph.lane(n)] if k == lanes else range(n) for k, n in enumerate(shape)]
    if math.prod(map(len, axes)) > _MOST_WRITTEN_OUT:
        raise Unsupported(f"has an array of shape {tuple(shape)}, with more than one long axis")
    return itertools.product(*axes)


def row_major(shape: Sequence[int]) -> Shape:
    """NumPy's strides, in entries. An axis of length 1 gets 0, so that equal layouts are equal."""
    return tuple(math.prod(shape[k + 1 :]) * (n > 1) for k, n in enumerate(shape))


def strides_of(shape: Shape) -> Shape:
    """The layout in which lanes are consecutive."""
    order = sorted(range(len(shape)), key=lambda k: k == lane_axis(shape))
    strides = row_major([shape[k] for k in order])
    return tuple(strides[order.index(k)] for k in range(len(shape)))


def address_of(graph: Graph, at: Sequence[Index], strides: Sequence[int]) -> Index:
    address: Index = 0
    for index, stride in zip(at, strides, strict=True):
        address = graph.plus(address, graph.times(index, stride))
    return address


def elementwise(f: Callable[..., Node], dtype: np.dtype, *operands: Array) -> Array:
    """`f` of the operands' entries. An axis of length 1, or a scalar, stands for any length."""
    shape = np.broadcast_shapes(*(a.shape for a in operands))

    def sources(at: At) -> list[Entry]:
        return [(a, at if a.shape == shape else _within(at, a.shape)) for a in operands]

    return Array(operands[0].graph, shape, dtype, sources, lambda at, *values: f(*values))


def _within(at: At, shape: Shape) -> At:
    return tuple(i if n > 1 else 0 for i, n in zip(at, shape, strict=False))


def constant_array(graph: Graph, value: np.ndarray) -> Array:
    def entry(at: At) -> Node:
        if all(isinstance(i, int) for i in at):
            return graph.constant(value[at], value.dtype)  # type: ignore[index]
        table = graph.node("table", (), value.dtype, value.tobytes(), value.size)
        return graph.load(table, address_of(graph, at, row_major(value.shape)))

    return Array.of(graph, value.shape, value.dtype, entry)
