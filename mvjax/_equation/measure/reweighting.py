"""The same particles with other weights."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mvjax._equation.measure.ensemble import Ensemble, Weighting, weigh, weigh_or_skip
from mvjax._equation.measure.expectations import numbers_of
from mvjax._equation.measure.hits import hits_in


def weighted(ensemble: Ensemble, weight: Callable[[Array, Any], Any]) -> Ensemble:
    context = ensemble.context
    model_with = context.other_with or context.model_with or (lambda particle_params: _NoModel())

    def one(y: Array, particle_params: tuple[Array, ...]) -> Any:
        return weight(y, model_with(particle_params))

    weights = numbers_of(
        ensemble, "The weight in mu.weighted", one, ensemble.context.particle_params
    )
    return ensemble.with_weights(weigh_or_skip(weights, ensemble.weights), Weighting.FREE)


class _NoModel:
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"This measure belongs to no run, so there is no other.{name}. Use mu.weighted in a "
            "model or in observe, or weigh by y alone."
        )


def tilted(ensemble: Ensemble, log_weight: Callable[[Array], Any]) -> Ensemble:
    logs = numbers_of(ensemble, "The function in mu.tilted", log_weight)
    if ensemble.weights is not None:
        logs = jnp.where(ensemble.weights == 0, -jnp.inf, logs)
    top = ensemble.shard.max(lax.stop_gradient(logs).max())
    return _scaled_to_one(ensemble, weigh(jnp.exp(logs - top), ensemble.weights))


def surviving(ensemble: Ensemble) -> Ensemble:
    """The ensemble without its absorbed particles.

    It is normalised again, unless it was not before.
    """
    if (hits := hits_in(ensemble.context.carried)) is None:
        return ensemble
    weights = weigh((~hits.absorbed).astype(ensemble.x.dtype), ensemble.weights)
    if ensemble.weighting is Weighting.FREE:
        return ensemble.with_weights(weights, Weighting.FREE)
    return _scaled_to_one(ensemble, weights)


def normalised(ensemble: Ensemble) -> Ensemble:
    if ensemble.weights is None or ensemble.weighting is not Weighting.FREE:
        return ensemble
    return _scaled_to_one(ensemble, ensemble.weights)


def mass(ensemble: Ensemble) -> Array:
    if ensemble.weighting is not Weighting.FREE:
        return jnp.ones((), ensemble.x.dtype)
    return ensemble.average(jnp.ones(ensemble.x.shape[-1], ensemble.x.dtype))


def _scaled_to_one(ensemble: Ensemble, weights: Array) -> Ensemble:
    whole = mass(ensemble.with_weights(weights, Weighting.FREE))
    return ensemble.with_weights(weights / whole, Weighting.NORMALISED)
