"""Means of functions of one particle, in O(N)."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_derivative
from mvjax._compiler.rewrites import effects_where
from mvjax._compiler.runtime import tracing_for_gpu
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.measure.ensemble import Ensemble, weigh
from mvjax._equation.measure.pairs import streamed_mean
from mvjax._equation.measure.periods import Periods

_WHOSE_POLICY = (
    "In a game, a function in mu.expect reads the trained fields, so one agent would choose for "
    "all the others too. For the mean of their controls, read their model: "
    "mu.weighted(lambda y, other: other.policy(t, y)).mass()."
)
# An `expect` inside another is a sum over pairs, so it must stream.
_INSIDE_EXPECT = contextvars.ContextVar("inside_expect", default=False)


def expectation(ensemble: Ensemble, f: Callable[[Array], Any]) -> PyTree:
    """The mean of `f(y)`, streamed if it may be a sum over pairs."""
    if ensemble.context.pairwise or inside_expectation():
        return streamed_mean(ensemble, UserFunction("The function in mu.expect", f))
    means = jax.tree.map(ensemble.average, values_of(ensemble, f))
    return forbid_derivative(means, means, _WHOSE_POLICY) if ensemble.context.other_with else means


def values_of(ensemble: Ensemble, f: Callable[..., Any], *more: Any) -> Any:
    """`f(y, *more)` for each of this device's particles, along the last axis."""

    def one(is_real: Array | None, *args: Any) -> Any:
        return effects_where(is_real, lambda: f(*args))

    token = _INSIDE_EXPECT.set(True)
    try:
        # A GPU would rather store what the drift shares with f than compute it twice.
        x = lax.optimization_barrier(ensemble.x) if tracing_for_gpu() else ensemble.x
        return jax.vmap(one, in_axes=-1, out_axes=-1)(ensemble.shard.real(), x, *more)
    finally:
        _INSIDE_EXPECT.reset(token)


def numbers_of(ensemble: Ensemble, name: str, f: Callable[..., Any], *more: Any) -> Array:
    """`values_of` for a function that must give one real number. Errors call it `name`."""
    values = values_of(ensemble, lambda *args: jnp.asarray(f(*args)), *more)
    if values.size != values.shape[-1] or jnp.iscomplexobj(values):
        raise ValueError(
            f"{name} returned {values.dtype}{list(values.shape[:-1])} for one particle. "
            "Return one real number."
        )
    return values.ravel().astype(ensemble.x.dtype)


def inside_expectation() -> bool:
    """Whether the caller is the `f` of an `expectation`."""
    return _INSIDE_EXPECT.get()


def circular_mean(ensemble: Ensemble, periods: Periods) -> Array:
    """The direction of the mean point on each coordinate's circle, or without one its mean."""
    wraps, length = periods.wraps, jnp.where(periods.wraps, periods.length, 1)
    turns = (ensemble.x - periods.low[..., None]) / length[..., None]
    angle = 2 * jnp.pi * jnp.where(wraps[..., None], turns, 0)
    turn = jnp.arctan2(ensemble.average(jnp.sin(angle)), ensemble.average(jnp.cos(angle)))
    turn = turn / (2 * jnp.pi) + (turn < 0)
    return jnp.where(wraps, periods.low + length * (turn - (turn >= 1)), ensemble.mean)


def variance(ensemble: Ensemble) -> Array:
    if ensemble.shard.devices > 1 and ensemble.weights is None and tracing_for_gpu():
        return _pooled_variance(ensemble)
    return ensemble.average((ensemble.x - ensemble.mean[..., None]) ** 2)


def _pooled_variance(ensemble: Ensemble) -> Array:
    """The variance from each device's own mean and variance, which takes only one exchange."""
    x, shard, total = ensemble.x, ensemble.shard, ensemble.context.total
    mean = (x.sum(-1) if total is None else total) / float(shard.size)
    own = jnp.stack([mean, jnp.square(x - mean[..., None]).mean(-1)])
    is_here = jnp.arange(shard.devices) == lax.axis_index(shard.axis)
    means, variances = shard.sum(jnp.where(is_here, own[..., None], 0))
    return (variances + jnp.square(means - ensemble.mean[..., None])).mean(-1)


def covariance(ensemble: Ensemble) -> Array:
    if ensemble.x.ndim == 1:
        return variance(ensemble)
    centred = ensemble.x - ensemble.mean[:, None]
    if (real := ensemble.shard.real()) is not None:
        centred = jnp.where(real, centred, 0)
    product = jnp.matmul(weigh(centred, ensemble.weights), centred.T, precision="highest")
    return ensemble.shard.sum(product) / ensemble.shard.n
