"""An α-stable process: one exact increment for each cell of the noise grid."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._base.loops import FromStart, any_in_batch, while_loop
from mvjax._base.platforms import apart, woven
from mvjax._laws.stable import StableIncrements
from mvjax._noise.bits import STEP_ROUNDS, Purpose, exponential, two_sided_uniform
from mvjax._noise.draws import coordinates
from mvjax._noise.field import Instant, NoiseField
from mvjax._tuning.lanes import swapped


def stable_increments(
    field: NoiseField, source: StableIncrements, number: int, start: Instant, stop: Instant
) -> Array:
    """L(stop) - L(start), with the particles along the last axis, for the model's source `number`.

    The first part of a cell has the cell's own numbers. A later part has new ones.
    """
    dtype, shape = field.dtype, jnp.shape(source.measure.scale)

    def piece(cell: Any, begin: Any, end: Any) -> Array:
        stream = field.stream.split(Purpose.STABLE, number).after(Purpose.STABLE, begin)
        stream, where = (
            coordinates(stream, Purpose.STABLE, shape),
            (field.particles(), field.cell(cell)),
        )
        both = apart(lambda: woven(*stream.bits(*where, STEP_ROUNDS)))
        finer = stream.split(Purpose.STABLE).bits(*where, STEP_ROUNDS)[0]  # For float64 alone.
        upper, p = two_sided_uniform((both[..., 0], finer), dtype)
        h = jnp.asarray((end - (0 if begin is None else begin)) * field.noise_dt, dtype)
        return swapped(
            lambda: source.increment(h, upper, p, exponential(both[..., 1]).astype(dtype))
        )

    if start.fraction is None is stop.fraction and isinstance(stop.cell, int) and stop.cell == 1:
        return piece(0, None, 1).astype(dtype)

    def add_cell(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, total = carry
        begin, end = (jnp.clip(instant.in_cells(dtype) - cell, 0, 1) for instant in (start, stop))
        return cell + 1, total + piece(cell, begin, end).astype(dtype)

    def more(carry: tuple[Array, Array]) -> Array:
        return any_in_batch(carry[0] < stop.in_cells(dtype))

    zeros = jnp.zeros((*shape, field.shard.size), dtype)
    return while_loop(more, add_cell, (jnp.int32(start.cell), zeros), FromStart(additive=True))[1]
