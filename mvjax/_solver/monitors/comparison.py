"""How far apart two laws are, of which one came by long steps and one by short ones."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import centre_and_spread, root_mean_square
from mvjax._equation.measure import Periods

# The short steps in a long one. With 2, a forcing of period dt / 2 would look constant to both.
REFINEMENT = 3


class Comparison(NamedTuple):
    """The same particles after long and after short steps. Each field is `(times, d)` lengths.

    A periodic coordinate counts as a point on a circle, of which each has two entries.
    """

    centre: Array  # The mean after the short steps.
    spread: Array  # The standard deviation, halfway between the two laws.
    shift: Array  # How much the long steps add to the mean.
    widening: Array  # How much they add to the standard deviation.
    gap: Array  # The root-mean-square distance between a particle's two places.
    move: Array  # The same between its first place and its place after the short steps.


def compare_laws(paths: Array, periods: Periods) -> Comparison:
    """From `(times, 2, [d,] P)` particles, of which those by long steps come first."""
    dim = math.prod(paths.shape[2:-1])
    axes = np.array(periods.axes, int)

    def points(x: Array) -> Array:
        x = x.reshape(dim, -1)
        if not periods.axes:
            return x.T
        radius = periods.length.reshape(dim, 1)[axes] / (2 * math.pi)
        angle = x[axes] / radius
        return jnp.vstack([x.at[axes].set(radius * jnp.cos(angle)), radius * jnp.sin(angle)]).T

    def moments(x: Array) -> tuple[Array, Array]:
        centre, spread = centre_and_spread(x)
        if periods.axes:
            around = jnp.hypot(spread[axes], spread[dim:])
            spread = jnp.hstack([spread[:dim].at[axes].set(around), around])
        return centre, spread

    def at(pair: Array) -> Comparison:
        coarse, fine = points(pair[0]), points(pair[1])
        (other, wide), (centre, narrow) = moments(coarse), moments(fine)
        gap, move = (root_mean_square(fine - x) for x in (coarse, points(paths[0, 1])))
        return Comparison(centre, (wide + narrow) / 2, other - centre, wide - narrow, gap, move)

    return lax.map(at, paths)
