"""A Brownian bridge's minimum at a wall, taken from the finer path that its substeps hold.

A long step then meets the wall when the short steps on the same noise do, which multilevel Monte
Carlo needs. Its law is unchanged as long as nothing else reads the path inside the step: so there
must be one wall, in one coordinate, no common noise, and a scheme that takes the step's increment
whole.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from mvjax._equation.measure import Measure, lift
from mvjax._equation.model import Side, noise_term
from mvjax._solver.noise import Instant, bridge_exponentials
from mvjax._solver.step.raw_step import RawStep


def bridge_exponentials_at(step: RawStep, x: Array, mu: Measure, sides: list[Side]) -> list[Array]:
    """For each side, `(axes, N)` exponential numbers, which set how near bridges come to it."""
    own = [
        bridge_exponentials(step.noise, side.axes, step.start, side.inward < 0) for side in sides
    ]
    dynamics, substeps = step.dynamics, step.stop.substep
    is_alone = [len(side.axes) for side in sides] == [1] and not dynamics.has_common_noise
    if not (step.noise.couple_bridges and is_alone and dynamics.has_diffusion) or isinstance(
        substeps, int
    ):
        return own
    (side,) = sides

    def inwards(mu: Measure, x: Array, dw: Array) -> Array:
        push = side.part(noise_term(dynamics.diffusion(step.t, x, mu), dw, x).ravel())
        level = side.part(dynamics.diffusion_level(step.t, x, mu).ravel())
        return side.inward * push / jnp.where(level > 0, level, 1)

    def through(substep: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        (w, lowest), noise = path, step.noise.at(step.noise.substep(substep))
        dw = dataclasses.replace(step, noise=noise, stop=Instant(1)).dw()
        move = lift(inwards, mu, x, dw) / jnp.sqrt(noise.noise_dt)
        e = bridge_exponentials(noise, side.axes, step.start, side.inward < 0)
        return w + move, jnp.minimum(lowest, w + (move - jnp.sqrt(move**2 + 2 * e)) / 2)

    zeros = jnp.zeros_like(own[0])
    w, lowest = lax.fori_loop(0, jnp.where(substeps > 1, substeps, 0), through, (zeros, zeros))
    return [jnp.where(substeps > 1, jnp.maximum(2 * lowest * (lowest - w), 0) / substeps, own[0])]
