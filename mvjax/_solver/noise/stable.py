"""An α-stable process: one exact increment for each substep of the noise grid."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._compiler.rewrites import with_fast_math
from mvjax._compiler.runtime import FromStart, any_in_batch, interleave, no_fuse, while_loop
from mvjax._equation.laws import StableIncrements
from mvjax._solver.noise.bits import STEP_ROUNDS, Purpose, exponential, two_sided_uniform
from mvjax._solver.noise.draws import coordinates
from mvjax._solver.noise.path import Instant, NoisePath
from mvjax._solver.noise.tree import on_cells, span_of

_CELLS = 1000  # At least, in an adaptive run. No bridge of a stable process has a closed form.


def stable_increments(
    noise: NoisePath, source: StableIncrements, number: int, start: Instant, stop: Instant
) -> Array:
    """L(stop) - L(start), `([d,] N)`, for the model's source `number`.

    The first part of a substep uses the substep's own random numbers. A later part gets new ones.
    """
    dtype, shape = noise.dtype, jnp.shape(source.measure.scale)
    if noise.node:
        noise, start, stop, _ = on_cells(noise, _CELLS / span_of(noise), (start, stop))

    def piece(substep: ArrayLike, begin: Any, end: Any) -> Array:
        stream = noise.stream.split(Purpose.STABLE, number).after(Purpose.STABLE, begin)
        stream, where = (
            coordinates(stream, Purpose.STABLE, shape),
            (noise.particles(), noise.substep(substep)),
        )
        both = no_fuse(lambda: interleave(*stream.bits(*where, STEP_ROUNDS)))
        finer = stream.split(Purpose.STABLE).bits(*where, STEP_ROUNDS)[0]  # For float64 alone.
        upper, p = two_sided_uniform((both[..., 0], finer), dtype)
        h = jnp.asarray((end - (0 if begin is None else begin)) * noise.noise_dt, dtype)
        return with_fast_math(
            lambda: source.increment(h, upper, p, exponential(both[..., 1]).astype(dtype))
        )

    if (
        start.fraction is None is stop.fraction
        and isinstance(stop.substep, int)
        and stop.substep == 1
    ):
        return piece(0, None, 1).astype(dtype)

    def add_substep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        substep, total = carry
        begin, end = (
            jnp.clip(instant.in_substeps(dtype) - substep, 0, 1) for instant in (start, stop)
        )
        return substep + 1, total + piece(substep, begin, end).astype(dtype)

    def more(carry: tuple[Array, Array]) -> Array:
        return any_in_batch(carry[0] < stop.in_substeps(dtype))

    zeros = jnp.zeros((*shape, noise.shard.size), dtype)
    return while_loop(
        more, add_substep, (jnp.int32(start.substep), zeros), FromStart(additive=True)
    )[1]
