"""What one jump does to one particle."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._base.trees import take_last
from mvjax._equation.laws import HEADROOM, log_mass
from mvjax._equation.measure import Measure, weigh
from mvjax._solver.noise import Events, Purpose, draw, draw_with_far_tails
from mvjax._solver.step.guide import GUIDE, steered_chance
from mvjax._solver.step.raw_step import RawStep

_BOUND_SLACK = 1 + 1e-5  # For rounding, when a rate equals its bound.


class JumpIncrement(NamedTuple):
    """What an event does: its `size` in x, and its term in the path's log-likelihood."""

    size: Array
    score: Array
    out_of_bounds: Array


class Mark(NamedTuple):
    """A candidate's mark. The other fields are for a run with a `Guide`."""

    z: Array
    share: Any = None  # Of all candidates with this mark, those that the model itself has.
    is_steered: Any = None


def drawn_mark(step: RawStep, k: int, events: Events) -> Mark:
    """The mark that each event has if it is one of the source k."""
    source, dtype = step.sources[k], step.noise.dtype
    stream, where = step.noise.stream.split(Purpose.MARK, k), (events.name, events.substep, dtype)
    if step.guide is None:
        return Mark(draw(source.marks, stream, Purpose.MARK, *where, events.mark_words))
    share = source.rate / step.candidate_rates[[*step.sources].index(k)]
    z, share = draw_with_far_tails(source.marks, stream, *where, share, step.guide.depth)
    is_steered = step.carried.per_particle[GUIDE]["is_steered"]
    return Mark(z, share, take_last(is_steered, events.particle))


def jump_increment(
    step: RawStep, k: int, t: Array, x: Array, mu: Measure, mark: Mark, keep: Array
) -> JumpIncrement:
    """A candidate of the source k. `keep` is uniform, for thinning."""
    source, x, z = step.dynamics.jumps.sources[k], step.inside(step.point(x), mu), mark.z
    size = weigh(step.dynamics.jumps.size(k, t, x, mu, z), step.noise_taming(t, x, mu))
    if step.guide:
        own = jnp.asarray(source.acceptance(t, x, mu, z), x.dtype)
        kept, log_ratio = _steered(step, x, x + size, mu, own * mark.share, mark.is_steered, keep)
        wrong = out_of_bounds(own) & source.state_dependent
        return JumpIncrement(jnp.where(kept, size, 0), log_ratio, wrong)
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


def _steered(
    step: RawStep, x: Array, end: Array, mu: Measure, chance: Array, is_steered: Any, keep: Array
) -> tuple[Array, Array]:
    """Whether the guide keeps a jump that the model keeps by this `chance`, and the log ratio."""
    guide = step.guide
    assert guide is not None
    row, model = guide.at(step.t + step.h / 64), step.dynamics.model
    before, after = (guide.log_chance(row, guide.xi(model, step.t, y, mu), y) for y in (x, end))
    steered = jnp.where(is_steered, steered_chance(chance, after - before), chance)
    kept = keep < steered
    return kept, jnp.log(
        jnp.where(kept, chance, 1 - chance) / jnp.where(kept, steered, 1 - steered)
    )


def out_of_bounds(chance: Array) -> Array:
    return (chance * HEADROOM > _BOUND_SLACK) | (chance < 0)
