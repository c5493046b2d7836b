"""Checks on users' numbers, where jit does not hide them."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def is_traced(tree: PyTree) -> bool:
    """Whether jit, vmap or grad hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_zero(value: Any) -> bool:
    """Whether a number is known, while tracing, to be 0."""
    return not is_traced(value) and bool(value == 0)


def check_real(name: str, value: Any, *, at_least: float | None = None, fix: str = "") -> Any:
    """Return `value` as a float or float array, after checking it unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name}={value} is not finite. {fix or 'Pass a finite number.'}")
    if at_least is not None and (array < at_least).any():
        fix = fix or f"Pass {at_least:g} or more."
        raise ValueError(f"{name}={value} is below {at_least:g}. {fix}")
    if array.dtype.kind == "f":
        return array if isinstance(value, list | tuple) else value
    return float(array) if array.ndim == 0 else array.astype(float)


def check_positive(name: str, value: Any) -> Any:
    """Like `check_real`, for values that must be above zero."""
    value = check_real(name, value)
    if not is_traced(value) and (np.asarray(value) <= 0).any():
        raise ValueError(f"{name}={value} is not positive. Pass a number above 0.")
    return value


def check_count(name: str, value: Any, at_least: int = 1) -> int:
    """Return `value` as an int. Whole floats such as 1e6 are welcome."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name}={value!r} is not a whole number. Pass a Python int.")
    if value < at_least:
        raise ValueError(f"{name}={value} is too small. Pass {at_least} or more.")
    return int(float(value)) if isinstance(value, float) else int(value)  # type: ignore[call-overload]
