"""Interaction through the order of 1-D particles, in O(N log N)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._base.checks import check_real
from mvjax._base.tangents import forbid_derivative
from mvjax._measure.ensemble import Ensemble


def share_below(ensemble: Ensemble, x: Any) -> Array:
    ranks = jnp.searchsorted(_sorted(ensemble, "cdf"), x, side="right")
    return forbid_derivative(
        ranks.astype(ensemble.x.dtype) / ensemble.shard.n,
        (ensemble.x, x),
        "mu.cdf is a staircase, so its derivative would be a wrong 0. Smooth it: "
        "mu.convolve(lambda r: jax.nn.sigmoid(r / width), x).",
    )


def interpolated_quantile(ensemble: Ensemble, q: Any) -> Array:
    q = check_real("q", q, at_least=0, fix="Pass a probability from 0 to 1.")
    check_real("1 - q", 1 - q, at_least=0, fix="Pass q as a probability from 0 to 1.")
    last = ensemble.shard.n - 1
    position = jnp.asarray(q, ensemble.x.dtype) * last
    below = jnp.floor(position).astype(jnp.int32)
    ordered = ensemble.pathwise(_sorted(ensemble, "quantile"), "mu.quantile")
    low, high = ordered[below], ordered[jnp.minimum(below + 1, last)]
    return low + (position - below) * (high - low)


def _sorted(ensemble: Ensemble, purpose: str) -> Array:
    if ensemble.x.ndim == 2 and (dim := len(ensemble.x)) > 1:
        raise ValueError(
            f"mu.{purpose} needs 1-D particles, but these have {dim} coordinates. "
            f"For coordinate k, use mv.Measure(mu.particles[:, k]).{purpose}."
        )
    return jnp.sort(ensemble.gathered().ravel(), stable=False)
