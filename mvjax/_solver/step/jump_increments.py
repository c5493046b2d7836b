"""What one jump does to one particle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import HEADROOM, log_mass
from mvjax._equation.measure import Measure, weigh
from mvjax._solver.step.raw_step import RawStep

_BOUND_SLACK = 1 + 1e-5  # For rounding, when a rate equals its bound.


class JumpIncrement(NamedTuple):
    """What an event does: its `size` in x, and its term in the path's log-likelihood."""

    size: Array
    score: Array
    out_of_bounds: Array


def jump_increment(
    step: RawStep, k: int, t: Array, x: Array, mu: Measure, z: Array, keep: Array
) -> JumpIncrement:
    """A candidate of the source k, with the mark z. `keep` is uniform, for thinning."""
    source, x = step.dynamics.jumps.sources[k], step.inside(step.point(x), mu)
    size = weigh(step.dynamics.jumps.size(k, t, x, mu, z), step.noise_taming(t, x, mu))
    score = log_mass(source.marks, z)
    if not source.thinned:
        rate = source.rate
        score += jnp.log(jnp.where(rate > 0, rate, 1))
        return JumpIncrement(size, jnp.asarray(score, x.dtype), jnp.zeros((), bool))
    chance = source.acceptance(t, x, mu, z)
    kept = keep < chance
    score = jnp.where(kept, score, 0) + jnp.log(jnp.where(kept, chance, 1 - chance))
    wrong = out_of_bounds(chance) & source.state_dependent
    return JumpIncrement(jnp.where(kept, size, 0), score.astype(x.dtype), wrong)


def out_of_bounds(chance: Array) -> Array:
    return (chance * HEADROOM > _BOUND_SLACK) | (chance < 0)
