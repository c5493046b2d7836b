"""Whether JAX can differentiate a function."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from mvjax._compiler.jaxpr.nesting import inner_jaxprs, opened


def has_derivative(f: Callable[[Array], Any], x: Array) -> bool:
    """Whether forward mode gets through f. A callback or a `custom_vjp` stops it."""
    try:
        pushed = jax.make_jaxpr(lambda x: jax.jvp(f, (x,), (x,)))(x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return not _only_transposes(pushed)


def _only_transposes(jaxpr: Any) -> bool:
    """Whether it holds the linear map of a `custom_vjp`, which cannot be evaluated."""
    return any(
        equation.primitive.name in {"custom_lin", "call_hi_primitive_linearized"}
        or any(map(_only_transposes, inner_jaxprs(equation.params)))
        for equation in opened(jaxpr).eqns
    )
