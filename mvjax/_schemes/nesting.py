"""A bridge's depth at a wall, taken from the finer path that its noise cells hold.

A long step then meets the wall when the short steps on the same noise do. Its law is unchanged as
long as nothing else reads the path inside the step: so there must be one wall, in one coordinate,
no common noise, and a scheme that takes the step's increment whole.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.box import Side
from mvjax._model.dynamics import noise_term
from mvjax._noise.brownian import bridge_depths
from mvjax._noise.field import Instant
from mvjax._schemes.raw_step import RawStep


def depths_at(step: RawStep, x: Array, mu: Measure, sides: list[Side]) -> list[Array]:
    """An exponential number for each entry of each side, and each particle."""
    own = [bridge_depths(step.field, side.axes, step.start, side.inward < 0) for side in sides]
    dynamics, cells = step.dynamics, step.stop.cell
    is_alone = [len(side.axes) for side in sides] == [1] and not dynamics.has_common_noise
    if not (step.field.nested and is_alone and dynamics.has_diffusion) or isinstance(cells, int):
        return own
    (side,) = sides

    def inwards(mu: Measure, x: Array, dw: Array) -> Array:
        push = side.part(noise_term(dynamics.diffusion(step.t, x, mu), dw, x).ravel())
        level = side.part(dynamics.diffusion_level(step.t, x, mu).ravel())
        return side.inward * push / jnp.where(level > 0, level, 1)

    def through(cell: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        (w, lowest), field = path, step.field.at(step.field.cell(cell))
        dw = dataclasses.replace(step, field=field, stop=Instant(1)).dw()
        move = lift(inwards, mu, x, dw) / jnp.sqrt(field.noise_dt)
        e = bridge_depths(field, side.axes, step.start, side.inward < 0)
        return w + move, jnp.minimum(lowest, w + (move - jnp.sqrt(move**2 + 2 * e)) / 2)

    zeros = jnp.zeros_like(own[0])
    w, lowest = lax.fori_loop(0, jnp.where(cells > 1, cells, 0), through, (zeros, zeros))
    return [jnp.where(cells > 1, jnp.maximum(2 * lowest * (lowest - w), 0) / cells, own[0])]
