"""The exponential numbers that say how near each Brownian bridge comes to a wall.

They are independent, unless the bridges have a noise in common or must agree with shorter steps.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.numerics import safe_root
from mvjax._equation.measure import Measure, lift
from mvjax._equation.model import Side, noise_term
from mvjax._solver.noise import Instant, bridge_exponentials, bridge_normals
from mvjax._solver.step.raw_step import RawStep


def bridge_exponentials_at(step: RawStep, x: Array, mu: Measure, sides: list[Side]) -> list[Array]:
    """For each side, `(axes, N)` exponential numbers."""
    info, axes = step.info, [k for side in sides for k in side.axes]
    if axes and (info.has_common_noise or (info.has_diffusion_matrix and len(set(axes)) > 1)):
        return _correlated(step, x, mu, sides)
    own = [
        bridge_exponentials(step.noise, side.axes, step.start, side.inward < 0) for side in sides
    ]
    has_substeps = step.noise.couple_bridges and not isinstance(step.stop.substep, int)
    if has_substeps and len(axes) == 1 and info.has_diffusion:
        return [jnp.where(step.stop.substep > 1, _from_substeps(step, x, mu, *sides), *own)]
    return own


def _correlated(step: RawStep, x: Array, mu: Measure, sides: list[Side]) -> list[Array]:
    """Numbers that are about as correlated as the noises of their coordinates, or particles.

    Three normal vectors go through g and g0 as dB does, and give each coordinate a point in space.
    The cosine of its angle to an axis is uniform (Archimedes), so each bridge keeps its exact law.
    Coordinates with one noise get one number, and those with independent noises independent ones.
    """
    dynamics, info, noise = step.dynamics, step.info, step.noise
    own = bridge_normals(noise, (3, *info.brownian_shape), step.start, common=False)
    shared = bridge_normals(noise, (3, *info.common_shape), step.start, common=True)

    def numbers(mu: Measure, x: Array, own: Array) -> list[Array]:
        g, g0 = dynamics.diffusion(step.t, x, mu), dynamics.common_diffusion(step.t, x, mu)
        level = dynamics.diffusion_level(step.t, x, mu)
        a, b, c = (
            (noise_term(g, own[k], x) + noise_term(g0, shared[k], x))
            / jnp.where(level > 0, level, 1)
            for k in range(3)
        )
        radius, eps = safe_root(a * a + b * b + c * c), jnp.finfo(x.dtype).eps
        cosine = jnp.clip(c / jnp.where(radius > 0, radius, 1), eps - 1, 1 - eps).ravel()
        return [-jnp.log((1 + side.inward * side.part(cosine)) / 2) for side in sides]

    return lift(numbers, mu, x, own)


def _from_substeps(step: RawStep, x: Array, mu: Measure, side: Side) -> Array:
    """The number that the finer path of a step's substeps gives, at one wall in one coordinate.

    A long step then meets the wall when the short steps on the same noise do, which multilevel
    Monte Carlo needs. Its law is unchanged as long as nothing else reads the path inside the step,
    so the scheme must take the step's increment whole.
    """
    dynamics, substeps = step.dynamics, step.stop.substep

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

    zeros = jnp.zeros((1, x.shape[-1]), x.dtype)
    w, lowest = lax.fori_loop(0, jnp.where(substeps > 1, substeps, 0), through, (zeros, zeros))
    return jnp.maximum(2 * lowest * (lowest - w), 0) / substeps
