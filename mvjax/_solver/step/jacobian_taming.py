"""Taming with no unit and no origin: slow a field down where it changes too fast for a step.

A field f acts at the rate |f'|, which is one over a time whatever x is measured in. Below a limit
on that rate nothing is touched, so this taming costs no order. Above it, a step is a damped Newton
step, and a far particle comes back geometrically.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.checks import is_zero
from mvjax._base.linalg import SMALL, VectorField, jacobian, scaled, spectral_radius
from mvjax._base.numerics import safe_root
from mvjax._compiler.jaxpr import has_derivative
from mvjax._solver.step.scheme import Scheme
from mvjax._solver.step.taming import capped

# The most that h |b'| may be. An explicit stage is stable up to 2, and at 1.5 it halves the
# distance of a particle that is far out in a cubic well.
_DRIFT_LIMIT = 1.5
_NOISE_LIMIT = 1.0  # The most that √h |g'| may be.


class JacobianTamed(Scheme):
    """The base of schemes that tame drift and noise only where they act too fast for a step."""

    longest_stage: ClassVar[float] = 1.0  # As a share of the step.

    def tame_field(self, dt: Array, field: VectorField, x: Array, growth: Any) -> Array:
        value = field(x)
        if is_zero(growth):
            return value
        own_tamer = type(self).tame is not JacobianTamed.tame
        if own_tamer or value.shape != x.shape or not has_derivative(field, x):
            return self.tame(dt, value, x, growth)
        factor = jacobian_taming_factor(field, x, self.longest_stage * dt / _DRIFT_LIMIT)
        return value * jnp.where(growth > 0, factor, 1)

    def tame(self, dt: Array, drift: Array, x: Array, growth: ArrayLike) -> Array:
        """The fallback for a field that has no Jacobian."""
        return capped(drift, x, growth, self.longest_stage * dt)

    def noise_factor(self, dt: Array, level: VectorField, x: Array, growth: Any) -> Array:
        return jnp.where(
            growth > 0, jacobian_taming_factor(level, x, jnp.sqrt(dt) / _NOISE_LIMIT), 1
        )


def jacobian_taming_factor(f: VectorField, x: Array, time: Array) -> Array:
    """The factor, 1 or less, that brings f's rate at x down to 1 / `time`."""

    def excess(x: Array) -> Array:
        if x.size <= SMALL:
            return spectral_radius(scaled(time, jacobian(f, x)))
        return _rates_by_powers(f, x, time)

    return 1 / _at_least_one(eqx.filter_closure_convert(excess, x), x)


def _rates_by_powers(f: VectorField, x: Array, time: Array) -> Array:
    """Each coordinate's rate by two steps of power iteration, where J = ∇f is too dear to form.

    A ratio of f, Jf and J²f is also large where its denominator merely passes through 0. So no
    coordinate's rate may exceed the largest that both ratios confirm.
    """
    value, slope = jax.linearize(f, x)
    size = lax.stop_gradient(jnp.abs(value).max())
    value /= jnp.where(size > 0, size, 1)
    once = time * slope(value)
    first, second = _ratio(once, value), _ratio(time * slope(once), once)
    return jnp.minimum(
        jnp.maximum(first, safe_root(first * second)), jnp.minimum(first, second).max()
    )


def _ratio(a: Array, b: Array) -> Array:
    """|a / b|. It is infinite if `a` has overflowed, and 0 at a kink."""
    undefined = (b == 0) | jnp.isnan(b)
    ratio = jnp.abs(jnp.where(undefined, 0, a) / jnp.where(undefined, 1, b))
    return jnp.where(jnp.isnan(ratio), jnp.where(jnp.abs(b) > 1, jnp.inf, 0), ratio)


@eqx.filter_custom_jvp
def _at_least_one(excess: VectorField, x: Array) -> Array:
    return jnp.maximum(excess(x), 1)


@_at_least_one.def_jvp
def _at_least_one_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """Where nothing is tamed, a kink in f' must not reach the gradient as 0 × inf."""
    over = primals[0](primals[1]) > 1

    def guarded(excess: VectorField, x: Array) -> Array:
        return jnp.where(over, excess(jnp.where(over.any(), x, lax.stop_gradient(x))), 1)

    return eqx.filter_jvp(guarded, primals, tangents)
