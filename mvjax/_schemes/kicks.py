"""What one jump does to one particle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._laws.interface import log_mass
from mvjax._laws.levy import HEADROOM
from mvjax._measure.ensemble import weigh
from mvjax._measure.measure import Measure
from mvjax._schemes.raw_step import RawStep

_BOUND_SLACK = 1 + 1e-5  # For rounding, when a rate equals its bound.


class Kick(NamedTuple):
    """What events do to their particles."""

    size: Array
    score: Array
    out_of_bounds: Array


def kick_of(step: RawStep, k: int, t: Array, x: Array, mu: Measure, z: Array, keep: Array) -> Kick:
    """A candidate of the source k, with the mark z. `keep` is uniform, for thinning."""
    source, x = step.dynamics.jumps.sources[k], step.point(x)
    size = weigh(step.dynamics.jumps.size(k, t, x, mu, z), step.calm(t, x, mu))
    score = log_mass(source.marks, z)
    if not source.thinned:
        rate = source.rate
        score += jnp.log(jnp.where(rate > 0, rate, 1))
        return Kick(size, jnp.asarray(score, x.dtype), jnp.zeros((), bool))
    chance = source.acceptance(t, x, mu, z)
    kept = keep < chance
    score = jnp.where(kept, score, 0) + jnp.log(jnp.where(kept, chance, 1 - chance))
    wrong = out_of_bounds(chance) & source.state_dependent
    return Kick(jnp.where(kept, size, 0), score.astype(x.dtype), wrong)


def out_of_bounds(chance: Array) -> Array:
    return (chance * HEADROOM > _BOUND_SLACK) | (chance < 0)
