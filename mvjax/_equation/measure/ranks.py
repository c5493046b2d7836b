"""Interaction through the order of 1-D particles, in O(N log N)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.checks import check_real
from mvjax._compiler.rewrites import count_at_or_below, order, ordered
from mvjax._equation.measure.ensemble import Ensemble, Weighting


def share_below(ensemble: Ensemble, x: ArrayLike) -> Array:
    ranks = count_at_or_below(_on_a_line(ensemble, "cdf"), jnp.asarray(x))
    if ensemble.weighting is Weighting.EQUAL:
        mass = ranks.astype(ensemble.x.dtype)
    else:
        mass = jnp.append(0, jnp.cumsum(_weighted_line(ensemble, "cdf")[1]))[ranks]
    return forbid_derivative(
        mass / ensemble.shard.n,
        (ensemble.x, x),
        "mu.cdf is a staircase, so its derivative would be a wrong 0. Smooth it: "
        "mu.convolve(lambda r: jax.nn.sigmoid(r / width), x). Or use mv.expectation with wrt=.",
    )


def interpolated_quantile(ensemble: Ensemble, q: ArrayLike) -> Array:
    q = check_real("q", q, at_least=0, fix="Pass a probability from 0 to 1.")
    check_real("1 - q", 1 - q, at_least=0, fix="Pass q as a probability from 0 to 1.")
    if ensemble.weighting is not Weighting.EQUAL:
        return ensemble.pathwise(_weighted_quantile(ensemble, q), "mu.quantile")
    last = ensemble.shard.n - 1
    position = jnp.asarray(q, ensemble.x.dtype) * last
    below = jnp.floor(position).astype(jnp.int32)
    line = ensemble.pathwise(ordered(_on_a_line(ensemble, "quantile")), "mu.quantile")
    low, high = line[below], line[jnp.minimum(below + 1, last)]
    return low + (position - below) * (high - low)


def _weighted_quantile(ensemble: Ensemble, q: ArrayLike) -> Array:
    """The quantile with each particle at the middle of its mass.

    Equal weights give NumPy's rule.
    """
    line, weights = _weighted_line(ensemble, "quantile")
    counted, index = weights > 0, jnp.arange(len(line))
    # One of no weight takes the place of a neighbour that has some.
    nearest = lax.cummax(jnp.where(counted, index, counted.argmax()))
    places = (jnp.cumsum(weights) - weights / 2)[nearest]
    return jnp.interp(places[0] + q * (places[-1] - places[0]), places, line[nearest])


def _weighted_line(ensemble: Ensemble, purpose: str) -> tuple[Array, Array]:
    places = order(line := _on_a_line(ensemble, purpose))
    return line[places], jnp.asarray(ensemble.everywhere().weights)[places]


def _on_a_line(ensemble: Ensemble, purpose: str) -> Array:
    if ensemble.x.ndim == 2 and (dim := len(ensemble.x)) > 1:
        raise ValueError(
            f"mu.{purpose} needs 1-D particles, but these have {dim} coordinates. "
            f"For coordinate k, use mv.Measure(mu.particles[:, k]).{purpose}."
        )
    return ensemble.gathered().ravel()
