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
    """The relative error near the walls, where the drift has these `rates` in a step."""
    dynamics, h = tamed.dynamics, tamed.dt

    def error(x: Array, mu: Measure) -> tuple[Array, Array]:
        box, flat = dynamics.box(mu), x.ravel()
        kick = jnp.sqrt(h) * dynamics.diffusion_level(t, x, mu).ravel()
        leaps = _jumps_in_a_step(tamed, t, x, mu).ravel()
        # A path may meet both sides of a narrow box, and a fast drift bends it.
        narrow = 4 * jax.scipy.special.erfc(box.widths() / kick / 2**0.5)
        errors = jnp.nan_to_num(narrow) + (kick > 0) * jnp.square(rates) / 6
        errors += _OVERSHOOT * jnp.nan_to_num(leaps / jnp.maximum(spread, leaps))
        found = [jnp.zeros(1, x.dtype)]
        for side in box.reflecting + box.stopping:
            is_near = side.depth(flat) < _NEAR * side.part(kick + leaps)
            found.append(jnp.where(is_near, side.part(errors), 0))
        worst = jnp.concatenate(found).max()
        return worst, worst > 0

    errors, near = sample.each(error, mu)
    return jnp.minimum(errors.sum() / jnp.maximum(near.sum(), 4), 1)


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
