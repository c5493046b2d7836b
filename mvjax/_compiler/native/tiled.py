"""The primitive by which a trace holds a native program.

It means `jax.vmap` over the tiles, and XLA runs just that wherever the machine code cannot serve.
Its batches, its derivatives and their transposes are such primitives too.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.trees import replaced
from mvjax._compiler.native.graph import Unsupported
from mvjax._compiler.native.lanes import side_by_side, suits_lanes
from mvjax._compiler.native.launch import launch
from mvjax._compiler.native.program import Port, Program
from mvjax._compiler.native.translation import TILES
from mvjax._compiler.runtime import define_primitive, lowering_of

T = TypeVar("T")
Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Cut:
    """Each tile has a `piece` of an array's last axis, which in all has this `length`."""

    piece: int
    length: int


WHOLE = Cut(0, 0)  # All tiles have all of the array.


def in_tiles(
    f: Callable[[PyTree], PyTree],
    operand: PyTree,
    cuts: Callable[[PyTree], PyTree],
    tiles: int,
    steps: ArrayLike = 1,
    work: float = 0.0,
) -> PyTree:
    """Apply `f` to each tile of some arrays, in native code.

    Args:
        f: One tile's function. It may close over tracers, and take collectives over `TILES`.
        operand: A pytree of arrays.
        cuts: From the operand or the result to a pytree with a `Cut` for each of its leaves.
        tiles: How many tiles there are. The result depends on this, and not on the threads.
        steps: How many steps `f` takes, each of about so much `work`.
        work: In particle-steps. The product of the two says whether to start threads.

    Raises:
        Unsupported: If the native compiler does not know all of `f`.
    """

    def ports(tree: PyTree) -> list[Port]:
        return [
            Port((*a.shape[:-1], cut.length) if cut.piece else a.shape, a.dtype, cut.piece)
            for a, cut in zip(*map(jax.tree.leaves, (tree, cuts(tree))), strict=True)
        ]

    leaves, structure = jax.tree.flatten(operand)
    program, closure = Program.of(
        lambda *arrays: f(jax.tree.unflatten(structure, arrays)), ports(operand), ports, tiles, work
    )
    _ = program.plan
    results = tiled_p.bind(jnp.int32(steps), *leaves, *closure, program=program, systems=())
    return jax.tree.unflatten(program.jaxpr.structure, results)


def natively(f: Callable[[], T], *, is_brief: bool = True) -> T:
    """`f()`, as one native function if that is possible. It compiles far sooner than XLA's.

    If its work `is_brief`, the code is not optimised.
    """
    whole = functools.partial(jax.tree.map, lambda _: WHOLE)
    try:
        return in_tiles(lambda _: f(), (), whole, 1, work=float(not is_brief))
    except Unsupported:
        return f()


def _by_vmap(steps: Array, *arrays: Array, program: Program, systems: Shape) -> list[Array]:
    tiles = program.tiles

    def cut(a: Array, port: Port) -> Array:
        widths = [*[(0, 0)] * (a.ndim - 1), (0, tiles * port.piece - a.shape[-1])]
        return jnp.pad(a, widths).reshape(*a.shape[:-1], tiles, port.piece)

    def joined(a: Array, port: Port) -> Array:
        if not port.piece:
            return a[0]
        return lax.collapse(jnp.moveaxis(a, 0, -2), a.ndim - 2)[..., : port.shape[-1]]

    def system(*arrays: Array) -> list[Array]:
        axes = [-2 if port.piece else None for port in program.inputs]
        parts = [cut(a, p) if p.piece else a for a, p in zip(arrays, program.inputs, strict=True)]
        run = jax.vmap(program.jaxpr.run, (axes,), axis_name=TILES, axis_size=tiles)
        return [*map(joined, run(parts), program.outputs)]

    for size in reversed(systems):
        axes = [0 if is_own else None for is_own in program.are_own(arrays)]
        system = jax.vmap(system, axes, axis_size=size)
    return system(*arrays)


def _natively(steps: Array, *arrays: Array, program: Program, systems: Shape) -> list[Array]:
    if suits_lanes(program, systems):
        with contextlib.suppress(Unsupported):
            return side_by_side(program, systems, steps, arrays)
    return launch(program, systems, steps, arrays)


def _lower_on_cpu(context: Any, *operands: Any, program: Program, systems: Shape) -> Any:
    """An exported program may be loaded where no handler is."""
    is_native = math.prod(systems) and not context.module_context.lowering_parameters.for_export
    try:
        _ = program.plan
    except Unsupported:  # A derivative can use what the function itself does not.
        is_native = False
    lower = lowering_of(_natively if is_native else _by_vmap, multiple_results=True)
    return lower(context, *operands, program=program, systems=systems)


def _types(*operands: Any, program: Program, systems: Shape) -> list[Any]:
    return [jax.core.ShapedArray((*systems, *p.shape), p.dtype) for p in program.outputs]


def _batched(operands: Any, axes: Any, *, program: Program, systems: Shape) -> tuple[Any, Any]:
    size = next(a.shape[k] for a, k in zip(operands, axes, strict=True) if k is not None)

    def stacked(a: Array, axis: int | None, shape: Shape) -> Array:
        if axis is None and jnp.ndim(a) == len(shape):
            return a
        spread = functools.partial(jnp.broadcast_to, shape=(*systems, *shape))
        return jax.vmap(spread, axis, axis_size=size)(a)

    arrays = map(stacked, operands, axes, [(), *(port.shape for port in program.inputs)])
    results = tiled_p.bind(*arrays, program=program, systems=(size, *systems))
    return results, [0] * len(results)


def _derivative(primals: Any, tangents: Any, *, program: Program, systems: Shape) -> Any:
    results, (steps, *arrays) = tiled_p.bind(*primals, program=program, systems=systems), primals
    moving = [k for k, tangent in enumerate(tangents[1:]) if type(tangent) is not ad.Zero]
    reached = program.jaxpr.downstream(program.jaxpr.arguments[k] for k in moving)
    outputs = zip(program.jaxpr.results, program.outputs, strict=True)
    moved = [k for k, (v, port) in enumerate(outputs) if v in reached and port.dtype.kind == "f"]

    def push(*given: Array) -> list[Array]:
        point, direction = given[: len(arrays)], given[len(arrays) :]

        def of_moving(*values: Array) -> list[Array]:
            found = program.jaxpr.run(replaced(point, moving, values))
            return [found[k] for k in moved]

        return jax.jvp(of_moving, tuple(point[k] for k in moving), direction)[1]

    changes = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results]
    if not moved:
        return results, changes
    inputs = [*program.inputs, *(program.inputs[k] for k in moving)]
    linear, closure = Program.of(
        push, inputs, lambda _: [program.outputs[k] for k in moved], program.tiles, program.work
    )
    operands = steps, *arrays, *(tangents[k + 1] for k in moving), *closure
    pushed = tiled_p.bind(*operands, program=linear, systems=systems)
    return results, replaced(changes, moved, pushed)


def _transposed(
    cotangents: Any, steps: Any, *operands: Any, program: Program, systems: Shape
) -> Any:
    """What all tiles read gets the sum of their cotangents. What one tile writes, it alone gets."""
    linear = [k for k, a in enumerate(operands) if ad.is_undefined_primal(a)]
    known, blank = [k for k in range(len(operands)) if k not in linear], [None] * len(operands)
    ports = [program.inputs[k] for k in linear]

    def pull(*given: Array) -> list[Array]:
        point, is_first = replaced(blank, known, given[: len(known)]), lax.axis_index(TILES) == 0
        pairs = zip(given[len(known) :], program.outputs, strict=True)
        own = [a if port.piece else jnp.where(is_first, a, 0) for a, port in pairs]
        transpose = jax.linear_transpose(
            lambda *values: program.jaxpr.run(replaced(point, linear, values)),
            *(port.in_tile for port in ports),
        )
        found = zip(transpose(own), ports, strict=True)
        return [a if port.piece else lax.psum(a, TILES) for a, port in found]

    inputs = [*(program.inputs[k] for k in known), *program.outputs]
    back, closure = Program.of(pull, inputs, lambda _: ports, program.tiles, program.work)
    arrays = *(operands[k] for k in known), *map(ad.instantiate_zeros, cotangents), *closure
    pulled = tiled_p.bind(steps, *arrays, program=back, systems=systems)
    sums = [
        a.sum(range(a.ndim - operands[k].aval.ndim)) for a, k in zip(pulled, linear, strict=True)
    ]
    return [None, *replaced(blank, linear, sums)]


tiled_p = define_primitive(
    "tiled",
    _by_vmap,
    _types,
    _batched,
    derivative=_derivative,
    transpose=_transposed,
    cpu_lowering=_lower_on_cpu,
    multiple_results=True,
)
