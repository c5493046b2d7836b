"""The form of a program between its jaxpr and its machine code: a graph of values and buffers.

A *value* is one number, or one number for each *lane* of a vector loop. It has no place in memory:
whichever loop needs it computes it. A *buffer* is an array in memory, which one statement writes
and which never changes afterwards. `load` makes a value from a buffer, and an `array` of `row`s
makes a buffer from values.

Equal nodes are one object, so common subexpressions are computed once. A node's `depth` is that of
the innermost `loop` that it depends on, so whatever a loop does not change is computed before it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
CHEAP = 16  # A value of no more operations than this is computed again sooner than stored.

COMPARISONS = {
    "eq": np.equal, "ne": np.not_equal, "lt": np.less,
    "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
}  # fmt: skip
_FOLDS: dict[str, Callable[..., Any]] = COMPARISONS | {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "sqrt": np.sqrt, "floor": np.floor,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod, "shift_left": np.left_shift,
}  # fmt: skip


class Unsupported(Exception):
    """The native compiler does not know a program completely. The message completes "It ..."."""


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One operation. Nodes are numbered so that each comes after its `args`.

    Attributes:
        lanes: For a value, the length of the loop that it varies in, or 0 if it is one number.
        size: For a buffer, how many numbers it holds. It is 0 for a value.
        cost: For a value, roughly how many operations compute it from buffers.
    """

    op: str
    args: tuple["Node", ...]
    dtype: np.dtype
    param: Any
    number: int
    depth: int
    lanes: int = 0
    size: int = 0
    cost: int = 0

    @property
    def known(self) -> Any:
        """A constant's value, and otherwise None."""
        return np.frombuffer(self.param, self.dtype)[0] if self.op == "constant" else None


Index = int | Node  # A position along one axis.


class Graph:
    """Makes at most so many nodes. `scope` marks the body of the loop that is being built."""

    def __init__(self, most_nodes: int) -> None:
        self._most_nodes = most_nodes
        self._nodes: dict[Hashable, Node] = {}
        self.scope = self.node("scope", (), BOOL)

    def node(
        self, op: str, args: Iterable[Node], dtype: np.dtype, param: Any = None, size: int = 0
    ) -> Node:
        """The node with these parts, which is a buffer if it has a `size`."""
        key = op, (args := tuple(args)), dtype, param, size
        if (found := self._nodes.get(key)) is not None:
            return found
        if len(self._nodes) > self._most_nodes:
            raise Unsupported("is too long when its short axes are written out")
        if size >= 2**31:
            raise Unsupported("has an array of 2^31 numbers or more")
        depth = max([a.depth for a in args], default=0)
        found = self._nodes[key] = Node(op, args, dtype, param, len(self._nodes), depth, size=size)
        if not size:
            found.lanes = max([a.lanes for a in args], default=0)
            found.cost = min(sum([a.cost for a in args]) + bool(args), 1000)
        return found

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        return self.node("constant", (), dtype, np.asarray(value).astype(dtype).tobytes())

    def lane(self, count: int) -> Node:
        """The numbers from 0 to `count` - 1."""
        lane = self.node("lane", (), INDEX, count)
        lane.lanes = count
        return lane

    def apply(self, op: str, *operands: Any, dtype: Any = None, param: Any = None) -> Node:
        """An operation on values. A Python number takes the dtype of the last node."""
        like = next(a.dtype for a in reversed(operands) if isinstance(a, Node))
        args = [a if isinstance(a, Node) else self.constant(a, like) for a in operands]
        dtype = dtype or (BOOL if op in COMPARISONS else like)
        if any(a.op == "constant" for a in args) and (short := self._folded(op, args, dtype)):
            return short
        if op == "mul":  # Then a b - b a is 0, even where a product may go unrounded.
            args.sort(key=lambda a: a.number)
        return self.node(op, self.hoisted(args, max(a.lanes for a in args)), dtype, param)

    def _folded(self, op: str, args: list[Node], dtype: np.dtype) -> Node | None:
        known = [a.known for a in args]
        if op == "select" and known[0] is not None:
            return args[1] if known[0] else args[2]
        if all(k is not None for k in known):
            with np.errstate(all="ignore"):
                if op == "convert":
                    return self.constant(known[0], dtype)
                return self.constant(_FOLDS[op](*known), dtype) if op in _FOLDS else None
        if op in {"add", "mul", "and", "or", "xor"}:
            constant, other = args if known[0] is not None else args[::-1]
            if constant.known == neutral(op, dtype):
                return other
            if dtype.kind != "f" and op in {"mul", "and"} and constant.known == 0:
                return constant
        if op == "ne" and known[1] == 0 and args[0].op == "convert":
            return args[0].args[0] if args[0].args[0].dtype == BOOL else None
        is_idle = op in {"sub", "div"} and known[1] == (op == "div")
        return args[0] if is_idle else None

    def hoisted(self, values: list[Node], lanes: int) -> list[Node]:
        """The operands of an operation. Those that a loop would repeat in vain are stored first."""
        depth = max(v.depth for v in values)

        def is_repeated(v: Node) -> bool:
            if v.lanes:
                return v.depth < depth and v.cost > CHEAP
            return bool(v.cost) and (v.depth < depth or lanes > 1)

        return [self.kept(v) if is_repeated(v) else v for v in values]

    def kept(self, value: Node) -> Node:
        """The same value, by way of a buffer."""
        count = max(value.lanes, 1)
        buffer = self.node("array", [self.row(0, [value], count)], value.dtype, size=count)
        return self.load(buffer, self.lane(count) if value.lanes else 0)

    def row(
        self,
        offset: Index,
        values: list[Node],
        count: int,
        stride: int = 1,
        mask: Node | None = None,
        running: str | None = None,
    ) -> Node:
        """A part of an `array`: for each of `count` lanes, the `values` at `offset + stride lane`.

        Several values lie side by side, and then fill the stride. Lanes outside the `mask` write
        nothing. With a `running` operation the row is cumulative.
        """
        args = [self.value(offset), mask or self.constant(True, BOOL), *values]
        return self.node(
            "row", self.hoisted(args, count), values[0].dtype, (count, stride, running)
        )

    def load(self, buffer: Node, address: Index, mask: Node | None = None) -> Node:
        """A buffer's entries. The address must be in range wherever the `mask` holds."""
        mask = None if mask is None or mask.known else mask
        args = [self.value(address), *([mask] if mask else [])]
        load = self.node("load", [buffer, *args], buffer.dtype)
        if isinstance(address, int) and not mask:
            load.cost = 0
        elif load.lanes and start_of(args[0]) is None:
            load.cost = max(load.cost, CHEAP + 1)  # A gather.
        return load

    def value(self, index: Index) -> Node:
        return self.constant(index, INDEX) if isinstance(index, int) else index

    def plus(self, a: Index, b: Index) -> Index:
        """A sum of indices, kept in the form `lane + number` if it has that."""
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        a, b = sorted(map(self.value, (a, b)), key=lambda v: -v.lanes)
        if not b.lanes and (start := start_of(a)):
            a, b = a.args[0], self.apply("add", start[0], b)
        return as_index(self.apply("add", a, b))

    def times(self, a: Index, factor: int) -> Index:
        return a * factor if isinstance(a, int) else as_index(self.apply("mul", a, factor))

    def clipped(self, a: Index, high: int) -> Index:
        """The nearest index from 0 to `high`."""
        if isinstance(a, int) or not high:
            return min(max(a, 0), high) if isinstance(a, int) else 0
        return as_index(self.apply("min", self.apply("max", a, 0), high))


def as_index(value: Node) -> Index:
    return int(value.known) if value.op == "constant" else value


def start_of(address: Node) -> tuple[Node, ...] | None:
    """For consecutive addresses, the first of them, or nothing if that is 0. None for others."""
    if address.op == "lane":
        return ()
    is_shifted = address.op == "add" and address.args[0].op == "lane" and not address.args[1].lanes
    return address.args[1:] if is_shifted else None


def neutral(op: str, dtype: np.dtype) -> Any:
    """The number that leaves the other operand of `op` as it is."""
    if op in {"max", "min"} and dtype.kind != "b":
        low, high = (-np.inf, np.inf) if dtype.kind == "f" else _range(dtype)
        return low if op == "max" else high
    return ~dtype.type(0) if op in {"and", "min"} else int(op == "mul")


def _range(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def reachable(roots: Iterable[Node], onward: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The `roots` and all that `onward` leads to from them, each after its arguments."""
    found = set(stack := list(roots))
    while stack:
        for node in onward(stack.pop()):
            if node not in found:
                found.add(node)
                stack.append(node)
    return sorted(found, key=lambda node: node.number)
