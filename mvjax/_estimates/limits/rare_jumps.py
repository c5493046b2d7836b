"""Jumps so rare that no simulated particle has made one, but so large that they matter."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.numerics import centre_and_spread
from mvjax._base.trees import all_numbers, replace_fields, subsample
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.laws import CompoundPoisson
from mvjax._equation.measure import Weighting
from mvjax._equation.model import (
    Dynamics,
    Frame,
    Model,
    Sample,
    box_of,
    jump_sources,
    model_trace_key,
)
from mvjax._solver.loop import Observer, UserObserver

_MET = 3  # Jumps that are expected so often would have shown in the sampling error.
_CLOUD, _JUMPING = 256, 8  # The particles that stand for the law, and those whose jumps are tried.


class Exposure(NamedTuple):
    """How much the simulation has seen, and how much of that counts for a value at the time `t`."""

    t: float
    memory: float  # For how long a jump still shows.
    watched: float  # The time of all systems together.
    n: int  # The particles in each.


def error_of_rare_jumps(
    model: Model, observe: Observer, cloud: np.ndarray, exposure: Exposure, error: np.ndarray
) -> np.ndarray:
    """What such jumps may add to each number, where that is above its `error`. If so, it warns."""
    frame = Frame.of(cloud)
    if not any(isinstance(source.measure, CompoundPoisson) for source in jump_sources(model)):
        return 0 * error
    observer = UserObserver(observe, frame, model)
    if "particles" in observer.use.calls:  # It cannot take weights.
        return 0 * error
    given = model, model_trace_key(model, frame), observer, subsample(cloud, _CLOUD), exposure
    effect, chance = map(np.asarray, _effect(*given))
    missed = np.where(np.isfinite(effect) & (effect > error), effect, 0)
    if missed.any():
        warn_of_accuracy(
            f"Some jumps are too rare for the runs to have met, with a chance of {chance:.1g} for "
            f"a particle, but so large that they may change the value by {missed.max():.2g}. The "
            "error includes that. To measure their effect, raise their rate until they are met, "
            "and scale the change in the value down in proportion."
        )
    return missed


@partial(filter_jit, fast_compile=True)
@without_effects
def _effect(
    model: Model, trace_key: TraceKey, observe: UserObserver, cloud: Array, exposure: Exposure
) -> tuple[Array, Array]:
    """The change in `observe` if the largest jumps, which were not met, are mixed into the cloud.

    With it comes their chance.
    """
    n = exposure.n
    shape, dtype, t = cloud.shape[1:], cloud.dtype, jnp.asarray(exposure.t, cloud.dtype)
    jumps, box = Dynamics(model, Frame(shape, dtype, n)).jumps, box_of(model, shape, dtype)
    sample = Sample.of(cloud, model)
    few, mu = sample.few(_JUMPING), sample.measure(n, model)
    spread = centre_and_spread(cloud)[1].ravel()
    points, chances = [cloud], []
    for k, source in enumerate(jumps.sources):
        if isinstance(source.measure, CompoundPoisson):
            sizes, masses = few.each(partial(jumps.weighted_sizes, k, t), mu)
            ends = (few.points[:, None] + sizes).reshape(masses.size, -1)
            lengths = jnp.abs(sizes.reshape(ends.shape) / jnp.where(spread > 0, spread, 1)).max(1)
            order = jnp.argsort(-lengths)
            rates = masses.ravel()[order] / len(masses)
            expected = jnp.cumsum(rates) * exposure.watched * (1.0 if source.common else n)
            points.append(jnp.clip(ends[order], *box.limits()).reshape(-1, *shape))
            chances.append(jnp.where(expected < _MET, rates * exposure.memory, 0))
    mu, chance = Sample.of(jnp.concatenate(points), model).measure(n, model), jnp.hstack(chances)

    def observed(chance: Array) -> Array:
        weights = jnp.append(jnp.full(len(cloud), (1 - chance.sum()) / len(cloud)), chance)
        ensemble = mu._ensemble.with_weights(len(weights) * weights, Weighting.NORMALISED)
        return all_numbers(observe(t, replace_fields(mu, _ensemble=ensemble)), dtype)

    without, mixed = jax.lax.map(observed, jnp.stack([0 * chance, chance]))
    return jnp.abs(mixed - without), chance.sum()
