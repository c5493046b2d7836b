"""Call a program's machine code from XLA, with the plan and workspace that `threads.ll` needs."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from mvjax._base.threads import available_cores
from mvjax._compiler.native.memory import LINE
from mvjax._compiler.native.program import Program

_WORTH_THREADS = 200_000  # Particle-steps, which take some ten times as long as starting a thread.


def launch(
    program: Program, systems: tuple[int, ...], steps: Array, arrays: Sequence[Array]
) -> list[Array]:
    """Run `systems` of the program. An array without their axes is the same for all."""
    count, tiles, sizes = math.prod(systems), program.tiles, program.plan[1].sizes
    cores = min(available_cores(), count * tiles)
    # A thread that has a system to itself never waits, but some may then run out of systems early.
    is_by_system = count >= cores and (tiles < 2 * cores or count >= 8 * cores or not count % cores)
    members = 1 if is_by_system else min(cores, tiles)
    cores = cores if members == 1 else members
    team = 2 + members + sizes["shared"] + tiles * sizes["frame"]
    areas = team, sizes["frame"], sizes["scratch"], sizes["shared"]
    fewest = math.ceil(_WORTH_THREADS / max(count * program.work, 1))
    types = [jax.ShapeDtypeStruct((*systems, *port.shape), port.dtype) for port in program.outputs]
    is_own = program.are_own(arrays) + [True] * len(types)
    ports = zip([*program.inputs, *program.outputs], is_own, strict=True)
    strides = [port.size * port.dtype.itemsize * (own and count > 1) for port, own in ports]
    plan = np.array([cores, members, tiles, count, *areas, fewest, *strides], np.uint32)
    lines = cores // members * team + cores * sizes["scratch"]
    workspace = jax.ShapeDtypeStruct((lines, LINE), np.uint8)
    return [*jax.ffi.ffi_call(program.handler, [*types, workspace])(plan, steps, *arrays)[:-1]]
