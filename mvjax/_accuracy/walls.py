"""Where a Brownian bridge between a step's ends does not say what a wall would do."""

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.sums import root
from mvjax._measure.measure import Measure
from mvjax._model.sample import Sample
from mvjax._schemes.coefficients import Tamed

_OVERSHOOT = 0.58  # A wall that is seen only at the ends of steps seems so many moves further off.
_NEAR = 3.0  # In standard deviations of a step's move.


def walls_error(
    tamed: Tamed, t: Array, sample: Sample, mu: Measure, spread: Array, rates: Array
) -> Array:
    """The relative error at the walls, where the drift has these `rates` in a step.

    It is NaN if all particles are absorbed.
    """
    dynamics, h = tamed.dynamics, tamed.dt

    def errors(x: Array, mu: Measure) -> tuple[Array, Array]:
        def kick_at(point: Array) -> Array:
            return jnp.sqrt(h) * dynamics.diffusion_level(t, point.reshape(x.shape), mu).ravel()

        box, flat, kick = dynamics.box(mu), x.ravel(), kick_at(x)
        leaps = _jumps_in_a_step(tamed, t, x, mu).ravel()
        # A path may meet both sides of a narrow box, and a fast drift bends it.
        narrow = 4 * jax.scipy.special.erfc(box.widths() / kick / 2**0.5)
        missed = jnp.nan_to_num(narrow) + (kick > 0) * jnp.square(rates) / 6
        missed += _OVERSHOOT * jnp.nan_to_num(leaps / jnp.maximum(spread, leaps))
        found = [jnp.zeros((2, 1), x.dtype)]
        for side in box.reflecting + box.stopping:
            is_near = side.depth(flat) <= _NEAR * side.part(kick + leaps)
            there = kick_at(side.put(flat, jnp.where(is_near, side.level, side.part(flat))))
            fading = jnp.square(jnp.nan_to_num((kick - there) / jnp.maximum(kick, there)))
            found.append(jnp.where(is_near, jnp.stack([*map(side.part, (missed, fading))]), 0))
        return jnp.concatenate(found, axis=1).max(axis=1), box.absorbs(flat)

    found, absorbed = sample.each(errors, mu)
    missed, fading = found.T
    # The first counts against the few that meet a wall. The second moves those near it alone.
    size = missed.sum() / jnp.maximum((missed > 0).sum(), 4) + fading.mean()
    return jnp.where(absorbed.all(), jnp.nan, jnp.minimum(size, 1))


def _jumps_in_a_step(tamed: Tamed, t: Array, x: Array, mu: Measure) -> Array:
    """How far jumps usually move a particle in a step that has several. They may go and return."""
    jumps, h, size = tamed.dynamics.jumps, tamed.dt, jnp.zeros_like(x)
    for k, source in enumerate(jumps.sources):
        sizes, masses = jumps.weighted_sizes(k, t, x, mu)
        usual = jnp.moveaxis(jnp.abs(sizes), 0, -1) @ masses / masses.sum()
        count = h * masses.sum()
        if source.whole_increments:
            size += (
                usual
                * root(tamed.dynamics.cell)
                * (h / tamed.dynamics.cell) ** (1 / source.measure.alpha)
            )
        else:
            size += jnp.nan_to_num(usual) * jnp.minimum(count, root(count))
    return size
