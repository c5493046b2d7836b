"""Many small systems side by side, each in one lane of the vectors.

By itself a small system waits for each instruction's result before it can begin the next. The
program of a whole group is its own program under `vmap`, and each group is one tile.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.trees import pad_edge
from mvjax._compiler.native.launch import launch
from mvjax._compiler.native.program import Port, Program
from mvjax._compiler.native.translation import TILES

_GROUP = 64
_SMALL = 32  # The most numbers in a small system's particles. Each number gets code of its own.


def suits_lanes(program: Program, systems: tuple[int, ...]) -> bool:
    sizes = [port.size for port in (*program.inputs, *program.outputs) if port.piece]
    is_small = program.tiles == 1 and 0 < max(sizes, default=0) <= _SMALL
    return is_small and math.prod(systems) >= _GROUP


def side_by_side(
    program: Program, systems: tuple[int, ...], steps: Array, arrays: Sequence[Array]
) -> list[Array]:
    """As `launch`. This raises `Unsupported` if the group's program is too long."""
    count, groups = math.prod(systems), -(-math.prod(systems) // _GROUP)
    is_own = program.are_own(arrays)

    def grouped(port: Port, own: bool = True) -> Port:
        if not own:
            return Port(port.shape, port.dtype)
        return Port((*port.shape, groups * _GROUP), port.dtype, _GROUP)

    def last(a: Array, port: Port) -> Array:
        return pad_edge(jnp.moveaxis(a.reshape(count, *port.shape), 0, -1), groups * _GROUP)

    def system(*arrays: Array) -> list[Array]:
        """To a system, it is the only tile."""
        alone = jax.vmap(lambda: program.jaxpr.run(arrays), axis_name=TILES, axis_size=1)
        return [a[0] for a in alone()]

    group = jax.vmap(system, [-1 if own else None for own in is_own], -1, axis_size=_GROUP)
    inputs, outputs = [*map(grouped, program.inputs, is_own)], [*map(grouped, program.outputs)]
    wide, closure = Program.of(group, inputs, lambda _: outputs, groups, program.work * count)
    given = zip(arrays, program.inputs, is_own, strict=True)
    operands = [*(last(a, port) if own else a for a, port, own in given), *closure]
    results = launch(wide, (), steps, operands)
    return [jnp.moveaxis(a[..., :count], -1, 0).reshape(systems + a.shape[:-1]) for a in results]
