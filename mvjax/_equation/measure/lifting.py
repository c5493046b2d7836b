"""From a function of one particle to all of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.chunks import in_chunks
from mvjax._base.trees import replace_fields, take_last
from mvjax._compiler.rewrites import effects_where, vmap_last
from mvjax._equation.measure.ensemble import QueryParticle
from mvjax._equation.measure.measure import Measure

_WEIGHTS_AT_ONCE = 2**20


def for_particle(mu: Measure, query: QueryParticle) -> Measure:
    """`mu` as it is handed to the coefficients of one query particle."""
    return replace_fields(mu, _ensemble=replace_fields(mu._ensemble, query=query))


def tamed_by(mu: Measure, tame: Any) -> Measure:
    context = replace_fields(mu._ensemble.context, tame=tame)
    return replace_fields(mu, _ensemble=replace_fields(mu._ensemble, context=context))


def query_model_of(mu: Measure) -> Any:
    """The query particle's model, or None.

    A mock measure with no query gives the first particle's.
    """
    query, context = mu._ensemble.query, mu._ensemble.context
    if context.model_with is None or (query is None and not context.is_mock):
        return None
    return context.model_with(
        tuple(a[..., 0] for a in context.particle_params)
        if query is None
        else query.particle_params
    )


def for_params(mu: Measure, particle_params: tuple[Array, ...]) -> Measure:
    """`mu` for a query particle that has these parameters, and whose index does not matter."""
    return for_particle(mu, QueryParticle(jnp.uint32(0), jnp.uint32(0), particle_params))


def for_first_particle(mu: Measure) -> Measure:
    return for_params(mu, tuple(a[..., 0] for a in mu._ensemble.context.particle_params))


def each(f: Callable[..., Any], mu: Measure, *arrays: Any) -> Any:
    """`lift` by plain `vmap`, for an `f` that reads `mu` only for its per-particle parameters."""

    def one(is_real: Array | None, particle_params: tuple[Array, ...], *values: Any) -> Any:
        return effects_where(is_real, lambda: f(for_params(mu, particle_params), *values))

    context = mu._ensemble.context
    return jax.vmap(one, -1, -1)(context.real(), context.particle_params, *arrays)


def lift(
    f: Callable[..., Any],
    mu: Measure,
    *arrays: Any,
    index: Array | None = None,
    live: Array | None = None,
) -> Any:
    """Apply `f(mu, *one_particle)` along the last axis: to all particles, or those in `index`.

    Its side effects happen only for real particles, and only where `live` if that is given.
    """
    ensemble = mu._ensemble
    context, first = ensemble.context, ensemble.shard.first
    particle_params = (
        context.particle_params if index is None else take_last(context.particle_params, index)
    )
    real = context.real() if index is None else take_last(context.real(), index)
    in_order = index is None and not context.weights_depend_on_x
    if index is None:
        index = jnp.arange(arrays[0].shape[-1], dtype=jnp.uint32)
    if live is not None:
        real = jnp.broadcast_to(live, index.shape) if real is None else real & live
    # Each query has N weights of its own, so only a few can be evaluated at once.
    if context.weights_depend_on_x:
        mu = replace_fields(mu, _ensemble=ensemble.everywhere())

    def one(i: Array, is_real: Any, particle_params: tuple[Array, ...], *values: Any) -> Any:
        number = i if first is None else i + first.astype(i.dtype)
        own = for_particle(mu, QueryParticle(i, number, particle_params, in_order))
        return effects_where(is_real, lambda: f(own, *values))

    most = _WEIGHTS_AT_ONCE // ensemble.shard.n if context.weights_depend_on_x else len(index)
    return in_chunks(partial(vmap_last, one), most, index, real, particle_params, *arrays)
