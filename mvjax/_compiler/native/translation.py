"""From a jaxpr to the graph, equation by equation.

An equation that has no rule gives an `unknown` value. That is an error only if a result needs it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mvjax._base.trees import replaced
from mvjax._compiler.jaxpr import (
    CUSTOM_DERIVATIVES,
    Eqn,
    FlatJaxpr,
    inner_jaxprs,
    scan_operands,
)
from mvjax._compiler.native.arithmetic import ARITHMETIC, converted
from mvjax._compiler.native.arrays import (
    Array,
    Shape,
    constant_array,
    elementwise,
    row_major,
    strides_of,
)
from mvjax._compiler.native.elementary import ELEMENTARY
from mvjax._compiler.native.graph import BOOL, INDEX, Graph, Node, Unsupported
from mvjax._compiler.native.indexing import INDEXING, dynamic_slice, dynamic_update_slice
from mvjax._compiler.native.moving import MOVING, put, reshape, window
from mvjax._compiler.native.reductions import REDUCTIONS

TILES = "mvjax's tiles"  # The name of the axis over which a program's collectives run.

_ON_ARRAYS = MOVING | INDEXING | REDUCTIONS
_COLLECTIVES = {"psum": "add", "pmax": "max", "pmin": "min"}
Arrays = list[Array]
Sink = Callable[[Array, Node], Node]  # (an array, k) -> what writes it to an output's k-th row


@dataclasses.dataclass(eq=False)
class Body:
    """What a `loop` repeats: from the `carries` to the `results`, while the first carry is true.

    Each turn also writes to the `outputs`.
    """

    starts: list[Node]
    carries: list[Node]
    results: list[Node]
    outputs: list[Node]

    @property
    def goals(self) -> list[Node]:
        return self.results + self.outputs


def is_known_type(kind: Any) -> bool:
    """Whether this is the type of an array of bools, integers, float32 or float64."""
    dtype = getattr(kind, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def translate(
    graph: Graph, jaxpr: FlatJaxpr, arguments: Sequence[Array], sinks: Mapping[int, Sink] = {}
) -> Arrays:
    """The results of a jaxpr that has no side effects.

    A value that a scan stacks may have one of the `sinks`, and is then never held whole. Its result
    is an array that exists once the scan has ended.
    """
    values = dict(zip(jaxpr.arguments, arguments, strict=True))

    def read(v: int) -> Array:
        if v not in values:
            kind, value = jaxpr.types[v], jaxpr.constants[v]
            if not is_known_type(kind):
                return _unknown(graph, kind, f"has an array of {kind.dtype}")
            values[v] = constant_array(graph, np.asarray(value).astype(kind.dtype))
        return values[v]

    for eqn in jaxpr.backward_slice(jaxpr.results):
        types = [jaxpr.types[v] for v in eqn.outputs]
        try:
            for kind in (jaxpr.types[v] for v in (*eqn.inputs, *eqn.outputs)):
                if not is_known_type(kind):
                    raise Unsupported(f"has an array of {getattr(kind, 'dtype', kind)}")
            operands = [*map(read, eqn.inputs)]
            if eqn.name == "scan":
                results = _scan(graph, eqn, operands, types, [*map(sinks.get, eqn.outputs)])
            else:
                results = _apply(graph, eqn, operands, types)
        except Unsupported as error:
            reason = f"{error}, on {line}" if (line := eqn.line) else str(error)
            results = [_unknown(graph, kind, reason) for kind in types]
        values.update(zip(eqn.outputs, results, strict=True))
    return [*map(read, jaxpr.results)]


def _unknown(graph: Graph, kind: Any, reason: str) -> Array:
    dtype = kind.dtype if is_known_type(kind) else INDEX
    return Array.full(graph, graph.node("unknown", (), dtype, reason), getattr(kind, "shape", ()))


def _apply(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    name, params = eqn.name, eqn.params
    rule = ARITHMETIC.get(name) or (types[0].dtype.kind == "f" and ELEMENTARY.get(name))
    if rule and (name != "bitcast_convert_type" or operands[0].shape == types[0].shape):
        return [elementwise(functools.partial(rule, graph, **params), types[0].dtype, *operands)]
    if name == "empty2" or not any(kind.size for kind in types):
        return [_zeros(graph, kind) for kind in types]
    if name in _ON_ARRAYS:
        found = _ON_ARRAYS[name](*operands, **params)
        return found if isinstance(found, list) else [found]
    if name in _CONTROL:
        return _CONTROL[name](graph, eqn, operands, types)
    if name in {*CUSTOM_DERIVATIVES, "closed_call", "custom_vmap_call", "remat2"}:
        inner = FlatJaxpr.read(next(inner_jaxprs(params)))
        if len(inner.arguments) == len(operands):
            return translate(graph, inner, operands)
    if name == "SearchSorted":  # Newer JAX hides its loop.
        shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands)
        return translate(graph, FlatJaxpr.of(params["_prim"].expand, *shapes), operands)
    raise Unsupported(f"uses {name or eqn.primitive.name}")


def _zeros(graph: Graph, kind: Any) -> Array:
    return Array.full(graph, graph.constant(0, kind.dtype), kind.shape)


def _iota(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    axis, shape, dtype = eqn.params["dimension"], types[0].shape, types[0].dtype
    return [
        Array.of(graph, shape, dtype, lambda at: converted(graph, graph.value(at[axis]), dtype))
    ]


def _barrier(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    """Users ask for one so that a product is rounded before it is added."""
    return [elementwise(lambda v: graph.node("copy", [v], v.dtype), a.dtype, a) for a in operands]


def _platform(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    suits = [names is None or "cpu" in names for names in eqn.params["platforms"]]
    if not any(suits):
        raise Unsupported("has no branch for a CPU")
    return [Array.full(graph, graph.constant(suits.index(True), types[0].dtype))]


def _collective(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    name, p = eqn.name, eqn.params
    if p.get("axes", p.get("axis_name")) not in {TILES, (TILES,)} or p.get("axis_index_groups"):
        raise Unsupported(f"uses {name} over an axis of its own")
    if name == "axis_index":
        return [Array.full(graph, graph.node("tile", (), INDEX))]

    if name == "reduce_scatter":  # The transpose of a gather: each tile's piece of the sum.
        (x,), shape, axis = operands, types[0].shape, p["scatter_dimension"]
        first = graph.times(graph.node("tile", (), INDEX), shape[axis])
        return [window(_exchanged(x, "add", x.shape), put([0] * len(shape), axis, first), shape)]

    def how(x: Array) -> str | int:
        """A gather joins the tiles' stretches, of which each tile has this many."""
        return _COLLECTIVES.get(name) or math.prod(x.shape[: p["all_gather_dimension"]])

    return [_exchanged(x, how(x), kind.shape) for x, kind in zip(operands, types, strict=True)]


def _exchanged(x: Array, how: str | int, shape: Shape) -> Array:
    own = x.graph.node("array", x.rows(0, row_major(x.shape)), x.dtype, size=x.size)
    buffer = x.graph.node("collective", [own], x.dtype, how, math.prod(shape))
    return Array.held_in(x.graph, buffer, shape, row_major(shape))


def _loop(graph: Graph, start: Arrays, turn: Callable[[Arrays], Arrays]) -> Arrays:
    """Apply `turn` while the first of the arrays is true. It finds the `Body` in the scope."""

    def buffers(arrays: Arrays) -> list[Node]:
        for a in arrays:  # Once one is stored, the others would load it in a sweep of their own.
            if a.size and not a.memory:
                a.rows(0, strides_of(a.shape))
        return [a.stored(here=True) for a in arrays if a.size]

    def arrays(buffers: list[Node]) -> Arrays:
        rest = iter(buffers)
        return [
            Array.held_in(graph, next(rest), a.shape, strides_of(a.shape)) if a.size else a
            for a in start
        ]

    first, outer = buffers(start), graph.scope
    body = Body(first, [], [], [])
    graph.scope = graph.node("scope", (), BOOL, body)
    graph.scope.depth = outer.depth + 1
    try:
        body.carries = [
            graph.node("carry", [graph.scope], a.dtype, k, a.size) for k, a in enumerate(first)
        ]
        body.results = buffers(turn(arrays(body.carries)))
    finally:
        graph.scope = outer
    loop = graph.node("loop", [*first, outer], BOOL, body, 1)
    return arrays([graph.node("result", [loop], a.dtype, k, a.size) for k, a in enumerate(first)])


def _while(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    p = eqn.params
    test, body = FlatJaxpr.read(p["cond_jaxpr"]), FlatJaxpr.read(p["body_jaxpr"])
    middle, end = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

    def tested(state: Arrays) -> Arrays:
        (more,) = translate(graph, test, [*operands[:middle], *state])
        return [more, REDUCTIONS["reduce_or"](more, axes=range(len(more.shape))), *state]

    def chosen(more: Array, new: Array, old: Array) -> Array:
        """Under `vmap` each of a batch has its own condition, and stops changing once it fails."""
        spread = more.view(new.shape, lambda at: at[: len(more.shape)])
        return elementwise(functools.partial(graph.apply, "select"), new.dtype, spread, new, old)

    def turn(carry: Arrays) -> Arrays:
        _, more, *state = carry
        new = translate(graph, body, [*operands[middle:end], *state])
        return begun([*map(functools.partial(chosen, more), new, state)] if more.shape else new)

    def begun(state: Arrays) -> Arrays:
        more, any_more, *state = tested(state)
        return [any_more, more, *state]

    return _loop(graph, begun(operands[end:]), turn)[2:]


def _scan(
    graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any], sinks: list[Sink | None]
) -> Arrays:
    body, length = FlatJaxpr.read(eqn.params["jaxpr"]), eqn.params["length"]
    fixed, start, items = scan_operands(eqn, operands)
    zero = Array.full(graph, graph.constant(0, INDEX))
    held = [k for k, sink in enumerate(sinks) if not sink]

    def counted(done: Node) -> Arrays:
        return [Array.full(graph, value) for value in (graph.apply("lt", done, length), done)]

    def turn(carry: Arrays) -> Arrays:
        done, state, stacked = carry[1][()], carry[2:][: len(start)], carry[2 + len(start) :]
        place = graph.apply("sub", length - 1, done) if eqn.params["reverse"] else done

        def at(a: Array) -> Arrays:
            return [Array.full(graph, place), *[zero] * (len(a.shape) - 1)]

        def item(a: Array) -> Array:
            row = dynamic_slice(a, *at(a), slice_sizes=(1, *a.shape[1:]))
            return reshape(row, new_sizes=a.shape[1:])

        def written(a: Array, row: Array) -> Array:
            return dynamic_update_slice(a, reshape(row, new_sizes=(1, *row.shape)), *at(a))

        found = translate(graph, body, [*fixed, *state, *map(item, items)])
        pairs = zip(sinks, found, strict=True)
        graph.scope.param.outputs += [sink(row, place) for sink, row in pairs if sink]
        stacked = [*map(written, stacked, (found[k] for k in held[len(start) :]))]
        return [*counted(graph.apply("add", done, 1)), *found[: len(start)], *stacked]

    first = [*start, *(_zeros(graph, types[k]) for k in held[len(start) :])]
    if not length:
        return first
    end, _, *last = _loop(graph, [*counted(zero[()]), *first], turn)
    return replaced([end] * len(types), held, last)


def _cond(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    """Each branch is a loop of one turn or none, which overwrites the results."""
    branches, (index, *given) = [*map(FlatJaxpr.read, eqn.params["branches"])], operands
    which = graph.clipped(converted(graph, index[()], INDEX), len(branches) - 1)
    if isinstance(which, int):
        return translate(graph, branches[which], given)

    def inside(a: Array) -> Array:
        """Whatever depends on this is computed only if the branch is taken."""
        scope = graph.scope

        def tied(v: Node) -> Node:
            return v if v.op == "constant" else graph.apply("copy", v, scope, dtype=a.dtype)

        array = elementwise(tied, a.dtype, a.addressable() if a.size else a)
        array.is_view = True
        return array

    def turn(branch: FlatJaxpr, carry: Arrays) -> Arrays:
        own = dict(zip(map(id, start), carry[1:], strict=True))
        results = translate(graph, branch, [own.get(id(a)) or inside(a) for a in given])
        return [Array.full(graph, graph.constant(False, BOOL)), *results]

    # A first branch that computes nothing needs no loop, and the others can then work in place.
    is_idle = not branches[0].eqns and len(branches) == 2
    start = translate(graph, branches[0], given) if is_idle else [_zeros(graph, t) for t in types]
    results = start
    for k in range(is_idle, len(branches)):
        is_taken = Array.full(graph, graph.apply("eq", which, k))
        results = _loop(graph, [is_taken, *results], functools.partial(turn, branches[k]))[1:]
    return results


def _linear_solve(graph: Graph, eqn: Eqn, operands: Arrays, types: list[Any]) -> Arrays:
    """Its operands are the constants of each of its four functions, and then the right side."""
    counts = eqn.params["const_lengths"]
    own = operands[counts.matvec + counts.vecmat :][: counts.solve]
    solve = FlatJaxpr.read(eqn.params["jaxprs"].solve)
    return translate(graph, solve, [*own, *operands[sum(counts) :]])


_CONTROL: dict[str, Callable[[Graph, Eqn, Arrays, list[Any]], Arrays]] = {
    "iota": _iota,
    "optimization_barrier": _barrier,
    "platform_index": _platform,
    "while": _while,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
} | dict.fromkeys([*_COLLECTIVES, "all_gather", "reduce_scatter", "axis_index"], _collective)
