"""The jumps that move every particle at once: common shocks, and a stable process's increments."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from mvjax._base.autodiff import forbid_derivative
from mvjax._equation.laws import StableIncrements
from mvjax._equation.measure import Measure, lift, weigh
from mvjax._solver.noise import Instant, Shock, fold_shocks, stable_increments
from mvjax._solver.step.jump_increments import Mark, jump_increment
from mvjax._solver.step.raw_step import Noise, RawStep

T = TypeVar("T")

_NO_DERIVATIVE = (
    "Common jumps have no derivative with respect to their rate, their marks' weights, or what a "
    "rate that is a function depends on: a change there changes which shocks happen. Wrap a "
    "constant rate in jax.lax.stop_gradient, or take central differences over many replicas."
)


def add_stable_and_common_jumps(
    step: RawStep, total: Array, t: Array, at: Array | None, mu: Measure
) -> Array:
    """Add this step's stable increments and common jumps to `total`.

    All are taken at `at`, or if that is None, at the total so far.
    """
    jumps, x = step.dynamics.jumps, total if at is None else at
    step.taken.add(Noise.STABLE)
    for k, source in enumerate(jumps.sources):
        if isinstance(source, StableIncrements):

            def size(mu: Measure, x: Array, z: Array, k: int = k) -> Array:
                x = step.point(x)
                return weigh(jumps.size(k, t, x, mu, z), step.noise_taming(t, x, mu))

            total += lift(
                size, mu, x, stable_increments(step.noise, source, k, step.start, step.stop)
            )
    points = (lambda total: total) if at is None else at
    return add_shocks(step, total, t, points, mu, lambda sizes, when: sizes)


def add_shocks(
    step: RawStep,
    total: Array,
    t: Array,
    at: Array | Callable[[Array], Array],
    mu: Measure,
    place: Callable[[Array, Instant], Array],
) -> Array:
    """Add `place(sizes, when)` for each common shock. `at` may be a function of the total."""
    step.taken.add(Noise.SHOCKS)
    points = at if callable(at) else lambda total: at
    for k, source in enumerate(step.dynamics.jumps.sources):
        if source.common:
            step.in_turn.append(callable(at))

            def apply(total: Array, shock: Shock, k: int = k) -> Array:
                def size(mu: Measure, x: Array) -> Array:
                    return jump_increment(step, k, t, x, mu, Mark(shock.mark), shock.keep).size

                sizes = lift(size, mu, points(total), live=shock.live)
                return total + place(jnp.where(shock.live, sizes, 0), shock.when)

            state = points(total) if source.state_dependent else None
            total = fold_shocks(step.noise, source, k, (step.start, step.stop), apply, total)
            total = forbid_derivative(total, (source.count_parameters, state), _NO_DERIVATIVE)
    return total
