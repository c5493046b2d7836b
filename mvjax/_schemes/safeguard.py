"""A tamer with no unit and no origin: slow a field down where it changes too fast for a step.

A field f acts at the rate |f'|, which is one over a time whatever x is measured in. Below a limit
on that rate nothing is touched, so the safeguard costs no order. Above it, a step is a damped
Newton step, and a far particle comes back geometrically.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.linear import SMALL, Field, jacobian, rate_of, scaled
from mvjax._base.sums import root


def restraint(f: Field, x: Array, time: Array) -> Array:
    """The factor, 1 or less, that brings f's rate at x down to 1 / `time`."""

    def excess(x: Array) -> Array:
        if x.size <= SMALL:
            return rate_of(scaled(time, jacobian(f, x)))
        return _rates_by_powers(f, x, time)

    return 1 / _at_least_one(eqx.filter_closure_convert(excess, x), x)


def _rates_by_powers(f: Field, x: Array, time: Array) -> Array:
    """Each coordinate's rate, from how it grows along f, Jf and J²f, where J = ∇f is too dear.

    A ratio is also large where its denominator merely passes through 0. So no coordinate's rate
    may exceed the largest that both ratios confirm.
    """
    value, slope = jax.linearize(f, x)
    size = lax.stop_gradient(jnp.abs(value).max())
    value /= jnp.where(size > 0, size, 1)
    once = time * slope(value)
    first, second = _ratio(once, value), _ratio(time * slope(once), once)
    return jnp.minimum(jnp.maximum(first, root(first * second)), jnp.minimum(first, second).max())


def _ratio(a: Array, b: Array) -> Array:
    """|a / b|. It is infinite if `a` has overflowed, and 0 at a kink."""
    undefined = (b == 0) | jnp.isnan(b)
    ratio = jnp.abs(jnp.where(undefined, 0, a) / jnp.where(undefined, 1, b))
    return jnp.where(jnp.isnan(ratio), jnp.where(jnp.abs(b) > 1, jnp.inf, 0), ratio)


@eqx.filter_custom_jvp
def _at_least_one(excess: Field, x: Array) -> Array:
    return jnp.maximum(excess(x), 1)


@_at_least_one.def_jvp
def _at_least_one_jvp(primals: Any, tangents: Any) -> Any:
    """Where nothing is restrained, a kink in f' must not reach the gradient as 0 × inf."""
    over = primals[0](primals[1]) > 1

    def guarded(excess: Field, x: Array) -> Array:
        return jnp.where(over, excess(jnp.where(over.any(), x, lax.stop_gradient(x))), 1)

    return eqx.filter_jvp(guarded, primals, tangents)
