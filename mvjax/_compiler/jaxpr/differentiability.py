"""Whether JAX can differentiate a function."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxprs_in_params


def has_derivative(f: Callable[[Array], Any], x: Array) -> bool:
    """Whether forward mode gets through f. A callback or a `custom_vjp` stops it."""
    try:
        pushed = jax.make_jaxpr(lambda x: jax.jvp(f, (x,), (x,)))(x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return not _uses(pushed.jaxpr, "custom_lin")


def _uses(jaxpr: Any, primitive: str) -> bool:
    return any(
        equation.primitive.name == primitive
        or any(_uses(inner, primitive) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )
