"""From a function of one particle to all of them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._measure.measure import Measure
from mvjax._tuning.lanes import across


def asked_by(mu: Measure, particle: Array) -> Measure:
    """`mu` as one particle sees it."""
    return eqx.tree_at(lambda m: m._ensemble.asking, mu, particle, is_leaf=lambda v: v is None)


def lift(f: Callable[..., Any], mu: Measure, *arrays: Any, index: Array | None = None) -> Any:
    """Apply `f(mu, *one_particle)` along the last axis: to all particles, or those in `index`."""
    if index is None:
        index = jnp.arange(arrays[0].shape[-1], dtype=jnp.uint32)

    def one(i: Array, *values: Any) -> Any:
        return f(asked_by(mu, i), *values)

    return across(one, index, *arrays)
