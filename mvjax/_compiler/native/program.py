"""One tile's jaxpr, and the steps from it to machine code."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr import FlatJaxpr, has_effects, scan_operands
from mvjax._compiler.native.arrays import (
    Array,
    At,
    address_of,
    lane_axis,
    positions,
    row_major,
)
from mvjax._compiler.native.graph import INDEX, Graph, Index, Node, Unsupported
from mvjax._compiler.native.machine import Processor, host, registered
from mvjax._compiler.native.memory import Memory
from mvjax._compiler.native.module import module_text
from mvjax._compiler.native.moving import put
from mvjax._compiler.native.schedule import Step, schedule
from mvjax._compiler.native.translation import TILES, is_known_type, translate
from mvjax._compiler.runtime import TARGET, Target

_MOST_BUILT_IN = 256  # A larger constant is passed as an operand.
_MOST_NODES, _MOST_IF_BRIEF = 30_000, 8000  # With more, XLA's result comes sooner.
_FRUGAL = 2**23  # From so many numbers on, computing a value again beats keeping it in memory.


class Port(NamedTuple):
    """An operand or a result, with the shape that it has for a whole system.

    With a `piece`, each tile has so many entries of the last axis. Past its end, a tile reads zeros
    and writes nothing. Otherwise all tiles read all of an operand, and the first writes a result.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    piece: int = 0

    @property
    def in_tile(self) -> jax.ShapeDtypeStruct:
        shape = (*self.shape[:-1], self.piece) if self.piece else self.shape
        return jax.ShapeDtypeStruct(shape, self.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A function that each of a system's `tiles` runs, with collectives over the axis `TILES`.

    `work` is roughly how many particle-steps one of its steps is worth, or 0 for next to none.
    """

    jaxpr: FlatJaxpr
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    tiles: int
    work: float

    @classmethod
    def of(
        cls,
        f: Callable[..., Any],
        inputs: Sequence[Port],
        outputs: Callable[[Any], Sequence[Port]],
        tiles: int,
        work: float,
    ) -> tuple["Program", list[Any]]:
        """Trace `f`, and find the `outputs` from its results' shapes.

        Also return what it closes over, which follows its own operands.
        """
        with TARGET(Target.NATIVE):
            trace = jax.make_jaxpr(f, axis_env=[(TILES, tiles)], return_shape=True)
            closed, shapes = trace(*(port.in_tile for port in inputs))
        if has_effects(closed):
            raise Unsupported("prints, checks or calls back to Python")
        jaxpr = dataclasses.replace(FlatJaxpr.read(closed), structure=jax.tree.structure(shapes))
        passed = {
            v: value
            for v, value in jaxpr.constants.items()
            if is_traced(value) or np.size(value) > _MOST_BUILT_IN
        }
        if not all(is_known_type(jaxpr.types[v]) for v in passed):
            raise Unsupported("closes over a key, or an array that is not of real numbers")
        jaxpr.constants = {v: value for v, value in jaxpr.constants.items() if v not in passed}
        jaxpr.arguments += passed
        more = [Port(jaxpr.types[v].shape, jaxpr.types[v].dtype) for v in passed]
        return cls(jaxpr, [*inputs, *more], outputs(shapes), tiles, work), [*passed.values()]

    def __repr__(self) -> str:
        return f"{len(self.jaxpr.eqns)} equations in {self.tiles} tiles"

    @functools.cached_property
    def plan(self) -> tuple[list[Step], Memory]:
        """The steps and their memory. This raises `Unsupported` if anything does."""
        graph, count = Graph(_MOST_NODES if self.work else _MOST_IF_BRIEF), len(self.inputs)
        arguments = [self._input(graph, k, port) for k, port in enumerate(self.inputs)]
        results, stacked = self.jaxpr.results, self._stacked()
        writers = [
            functools.partial(self._output, graph, *each) for each in enumerate(self.outputs, count)
        ]
        sinks = {v: write for v, write in zip(results, writers, strict=True) if v in stacked}
        found = zip(results, writers, translate(graph, self.jaxpr, arguments, sinks), strict=True)
        outputs = [a.stored() if v in stacked else write(a) for v, write, a in found]
        is_huge = any(port.size >= _FRUGAL for port in self.inputs)
        steps = schedule(graph, [node for node in outputs if node.size], frugal=is_huge)
        return steps, Memory(steps)

    def are_own(self, arrays: Sequence[Any]) -> list[bool]:
        """Which operands have axes for a batch of systems, and are not the same for all."""
        return [a.ndim > len(port.shape) for a, port in zip(arrays, self.inputs, strict=True)]

    def text(self, processor: Processor) -> str:
        return module_text(*self.plan, self.tiles, processor.register_bytes)

    @functools.cached_property
    def handler(self) -> str:
        """The name by which XLA calls the machine code."""
        return registered(self.text(host()), is_brief=not self.work)

    def _stacked(self) -> set[int]:
        """The results that a scan stacks row by row, and that nothing else reads."""
        jaxpr, rows = self.jaxpr, set[int]()
        for eqn in jaxpr.eqns:
            rows.difference_update(eqn.inputs)
            if eqn.name == "scan":
                rows.update(eqn.outputs[len(scan_operands(eqn, eqn.inputs)[1]) :])
        pairs = zip(jaxpr.results, self.outputs, strict=True)
        whole_rows = (v for v, port in pairs if port.size and len(port.shape) > bool(port.piece))
        return {v for v in whole_rows if v in rows and jaxpr.results.count(v) == 1}

    def _located(self, graph: Graph, port: Port, at: At) -> tuple[Index, Node | None]:
        """The address of a tile's entry in the whole array, and whether there is such an entry."""
        if not port.piece or self.tiles == 1:
            return address_of(graph, at, row_major(port.shape)), None
        place = graph.plus(at[-1], graph.times(graph.node("tile", (), INDEX), port.piece))
        is_ragged = port.piece * self.tiles > port.shape[-1]
        exists = graph.apply("lt", place, port.shape[-1]) if is_ragged else None
        return address_of(graph, (*at[:-1], place), row_major(port.shape)), exists

    def _input(self, graph: Graph, number: int, port: Port) -> Array:
        buffer = graph.node("input", (), port.dtype, number, port.size)

        def entry(at: At) -> Node:
            return graph.load(buffer, *self._located(graph, port, at))

        return Array.of(graph, port.in_tile.shape, port.dtype, entry)

    def _output(self, graph: Graph, number: int, port: Port, array: Array, *row: Node) -> Node:
        """Write a result, or one `row` of it."""
        axis, rows = lane_axis(array.shape), []
        count = 1 if axis is None else array.shape[axis]
        stride = 1 if axis is None else row_major(port.shape)[len(row) + axis]
        for at in positions(graph, array.shape, axis) if port.size else ():
            first = at if axis is None else put(at, axis, 0)
            start, _ = self._located(graph, port, (*row, *first))
            _, mask = self._located(graph, port, (*row, *at))
            if not port.piece and self.tiles > 1:
                mask = graph.apply("eq", graph.node("tile", (), INDEX), 0)
            rows.append(graph.row(start, [array[at]], count, stride, mask))
        return graph.node("output", [*rows, graph.scope], port.dtype, number, port.size)
