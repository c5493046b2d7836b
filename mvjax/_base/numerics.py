"""Small numerical helpers that keep their digits, and their derivatives, in any units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.checks import is_traced


def pairwise_sum(terms: list[Any]) -> PyTree:
    """The sum of some pytrees, added as a balanced tree."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return jax.tree.map(jnp.add, pairwise_sum(terms[:half]), pairwise_sum(terms[half:]))


def compensated_add(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """A running sum with one more term, and what rounding has `lost` of it so far (Kahan)."""
    term = term + lost
    new = total + term
    lost = term - (new - total)
    return new, jnp.where(jnp.isfinite(new), lost, 0)


def squared_norm(x: Array) -> Array:
    """|x|² of one particle. Short vectors are unrolled, so that the sum fuses."""
    if x.ndim == 0:
        return x * x
    return pairwise_sum([c * c for c in x]) if len(x) <= 8 else jnp.sum(x * x)


def array_namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, and otherwise NumPy, which needs no compiling."""
    return jnp if is_traced(values) else np


def safe_root(value: Any, p: float = 2) -> Any:
    """value^(1/p), with the derivative 0 at 0."""
    xp = array_namespace(value)
    return xp.where(value <= 0, 0, xp.where(value <= 0, 1, value) ** (1 / p))


def root_mean_square(values: Array) -> Array:
    """The root mean square along the first axis, scaled so that no square overflows or vanishes."""
    size = lax.stop_gradient(jnp.abs(values).max(axis=0))
    return size * safe_root(jnp.square(values / jnp.where(size > 0, size, 1)).mean(axis=0))


def centre_and_spread(points: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of `(P, ...)` points. Equal points give exactly 0."""
    centre = points[0] + (points - points[0]).mean(axis=0)
    return centre, root_mean_square(points - centre)


def ulp_of(x: Array) -> Array:
    """The gap between neighbouring floats at x."""
    size = jnp.abs(lax.stop_gradient(x))
    return jnp.nextafter(size, jnp.inf) - size
