"""The jumps that move every particle at once: common shocks, and a stable process's increments."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from mvjax._base.tangents import forbid_derivative
from mvjax._laws.stable import StableIncrements
from mvjax._measure.ensemble import weigh
from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._noise.field import Instant
from mvjax._noise.shocks import Shock, fold_shocks
from mvjax._noise.stable import stable_increments
from mvjax._schemes.kicks import kick_of
from mvjax._schemes.raw_step import Noise, RawStep

T = TypeVar("T")

_NO_DERIVATIVE = (
    "Common jumps have no derivative with respect to their rate, their marks' weights, or what a "
    "rate that is a function depends on: a change there changes which shocks happen. Wrap a "
    "constant rate in jax.lax.stop_gradient, or take central differences over many replicas."
)


def add_crowd_jumps(step: RawStep, total: Array, t: Array, x: Array, mu: Measure) -> Array:
    """Add this step's to `total`, all taken at x."""
    jumps = step.dynamics.jumps
    step.taken.add(Noise.STABLE)
    for k, source in enumerate(jumps.sources):
        if isinstance(source, StableIncrements):

            def size(mu: Measure, x: Array, z: Array, k: int = k) -> Array:
                x = step.point(x)
                return weigh(jumps.size(k, t, x, mu, z), step.calm(t, x, mu))

            total += lift(
                size, mu, x, stable_increments(step.field, source, k, step.start, step.stop)
            )
    return add_shocks(step, total, t, x, mu, lambda sizes, when: sizes)


def add_shocks(
    step: RawStep,
    total: Array,
    t: Array,
    x: Array,
    mu: Measure,
    place: Callable[[Array, Instant], Array],
) -> Array:
    """Add `place(sizes, when)` for each common shock."""
    step.taken.add(Noise.SHOCKS)
    for k, source in enumerate(step.dynamics.jumps.sources):
        if source.common:

            def apply(total: Array, shock: Shock, k: int = k) -> Array:
                def size(mu: Measure, x: Array) -> Array:
                    return kick_of(step, k, t, x, mu, shock.mark, shock.keep).size

                return total + place(jnp.where(shock.live, lift(size, mu, x), 0), shock.when)

            total = fold_shocks(step.field, source, k, (step.start, step.stop), apply, total)
            watched: Any = source.count_parameters, x if source.state_dependent else None
            total = forbid_derivative(total, watched, _NO_DERIVATIVE)
    return total
