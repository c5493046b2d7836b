"""Call a program's machine code from XLA, with the plan and workspace that `threads.ll` needs."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.threads import available_cores
from mvjax._compiler.native.memory import LINE
from mvjax._compiler.native.program import Program

_WORTH_THREADS = 200_000  # Particle-steps, which take some ten times as long as starting a thread.


def launch(
    program: Program, systems: tuple[int, ...], work: Array, arrays: Sequence[Array]
) -> list[Array]:
    """Run `systems` of the program. An array without their axes is the same for all."""
    count, tiles, sizes = math.prod(systems), program.tiles, program.plan[1].sizes
    cores = min(available_cores(), count * tiles)
    # A thread that has a system to itself never waits, but some may then run out of systems early.
    is_by_system = count >= cores and (tiles < 2 * cores or count >= 8 * cores or not count % cores)
    members = 1 if is_by_system or tiles == 1 else min(cores, tiles)
    cores = cores if members == 1 else members
    team = 2 + members + sizes["shared"] + tiles * sizes["frame"]
    is_own = [a.ndim > len(port.shape) for a, port in zip(arrays, program.inputs, strict=True)]
    ports = zip(
        [*program.inputs, *program.outputs], is_own + [True] * len(program.outputs), strict=True
    )
    strides = [port.size * port.dtype.itemsize * (own and count > 1) for port, own in ports]
    plan = np.array(
        [
            cores,
            members,
            tiles,
            count,
            team,
            sizes["frame"],
            sizes["scratch"],
            sizes["shared"],
            *strides,
        ],
        np.uint32,
    )
    is_worth_it = jnp.mean(work) * count >= _WORTH_THREADS
    lines = cores // members * team + cores * sizes["scratch"]
    types = [jax.ShapeDtypeStruct((*systems, *port.shape), port.dtype) for port in program.outputs]
    call = jax.ffi.ffi_call(
        program.handler, [*types, jax.ShapeDtypeStruct((lines, LINE), np.uint8)]
    )
    return [*call(jnp.where(is_worth_it, plan, np.array([1, *plan[1:]], np.uint32)), *arrays)[:-1]]
