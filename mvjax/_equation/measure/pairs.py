"""Exact sums over pairs of particles, in O(N²) time and O(N) memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.trees import replace_fields
from mvjax._compiler.runtime import tracing_for_gpu
from mvjax._equation.measure.ensemble import Ensemble, Weighting
from mvjax._equation.measure.streaming import blocked_sum, streamed_sum


def streamed_mean(ensemble: Ensemble, f: Callable[[Array], Any]) -> PyTree:
    """The mean of `f`, while the devices pass their particles round a ring."""
    if ensemble.shard.tile and ensemble.shard.devices > 1:  # Tiles share their memory.
        is_plain = ensemble.weighting is Weighting.EQUAL and ensemble.context.score is None
        ensemble = (replace_fields(ensemble, weights=None) if is_plain else ensemble).everywhere()
    shard = ensemble.shard

    def term(item: tuple[Array, Array | None]) -> PyTree:
        y, weight = item
        return jax.tree.map(lambda v: ensemble.weigh(v + jnp.zeros((), y.dtype), weight), f(y))

    def total_of(items: Any) -> Any:
        if tracing_for_gpu():
            return blocked_sum(term, items, shard.size * shard.systems)
        return streamed_sum(term, items)

    def visit(carry: PyTree, _: None) -> tuple[Any, None]:
        ring = [(k, (k + 1) % shard.devices) for k in range(shard.devices)]
        items = lax.ppermute(carry[1], shard.axis, ring)
        return (jax.tree.map(jnp.add, carry[0], total_of(items)), items), None

    items = (ensemble.x, ensemble.weights)
    result = total_of(items)
    if shard.devices > 1:
        (result, _), _ = lax.scan(visit, (result, items), length=shard.devices - 1)
    return jax.tree.map(lambda v: v / float(shard.n), result)
