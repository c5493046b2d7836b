"""From a function of one particle to all of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.chunks import in_chunks
from mvjax._base.trees import replaced, taken
from mvjax._measure.ensemble import Asker
from mvjax._measure.measure import Measure
from mvjax._tuning.lanes import across

_WEIGHTS_AT_ONCE = 2**20


def asked_by(mu: Measure, asker: Asker) -> Measure:
    """`mu` as one particle sees it."""
    return replaced(mu, _ensemble=replaced(mu._ensemble, asker=asker))


def tamed_by(mu: Measure, tame: Any) -> Measure:
    context = replaced(mu._ensemble.context, tame=tame)
    return replaced(mu, _ensemble=replaced(mu._ensemble, context=context))


def own_model_of(mu: Measure) -> Any:
    """The model of the particle that asks, or None. In a rehearsal, the first will do."""
    asker, context = mu._ensemble.asker, mu._ensemble.context
    if context.model_with is None or (asker is None and not context.rehearsal):
        return None
    return context.model_with(tuple(a[..., 0] for a in context.own) if asker is None else asker.own)


def asked_with(mu: Measure, own: tuple[Array, ...]) -> Measure:
    """`mu` for a particle that has these values, and whose place does not matter."""
    return asked_by(mu, Asker(jnp.uint32(0), jnp.uint32(0), own))


def asked_by_first(mu: Measure) -> Measure:
    return asked_with(mu, tuple(a[..., 0] for a in mu._ensemble.context.own))


def each(f: Callable[..., Any], mu: Measure, *arrays: Any) -> Any:
    """As `lift`, by plain `vmap`, for an `f` that needs `mu` only to know its own values."""

    def one(own: tuple[Array, ...], *values: Any) -> Any:
        return f(asked_with(mu, own), *values)

    return jax.vmap(one, -1, -1)(mu._ensemble.context.own, *arrays)


def lift(f: Callable[..., Any], mu: Measure, *arrays: Any, index: Array | None = None) -> Any:
    """Apply `f(mu, *one_particle)` along the last axis: to all particles, or those in `index`."""
    ensemble = mu._ensemble
    context, first = ensemble.context, ensemble.shard.first
    own = context.own if index is None else taken(context.own, index)
    in_order = index is None and not context.personal
    if index is None:
        index = jnp.arange(arrays[0].shape[-1], dtype=jnp.uint32)
    if context.personal:  # Each particle has N weights of its own, so few may ask at once.
        mu = replaced(mu, _ensemble=ensemble.everywhere())

    def one(i: Array, own: tuple[Array, ...], *values: Any) -> Any:
        number = i if first is None else i + first.astype(i.dtype)
        return f(asked_by(mu, Asker(i, number, own, in_order)), *values)

    most = _WEIGHTS_AT_ONCE // ensemble.shard.n if context.personal else len(index)
    return in_chunks(partial(across, one), most, index, own, *arrays)
