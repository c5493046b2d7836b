"""Small tools that steer or stop automatic differentiation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.errors import DerivativeError

T = TypeVar("T")

SECOND_ORDER = (
    "Second derivatives through solve are not supported. Take finite differences of the "
    "gradient with a fixed key, or form the Gauss-Newton matrix from jax.jacfwd."
)


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`. Free when nothing is differentiated."""
    return jnp.where(False, x, 0)  # Unlike zeros_like, this is batched whenever x is.


@tangent_only.defjvp
def _tangent_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tangent_only(primals[0]), tangents[0]


@jax.custom_jvp
def stop_gradient_where(mask: Array, x: Array) -> Array:
    """`x`, without a derivative where `mask`. If nothing is differentiated, the mask is dropped."""
    return x


@stop_gradient_where.defjvp
def _stop_gradient_where_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    return stop_gradient_where(*primals), jnp.where(primals[0], 0, tangents[1])


def tree_stop_gradient(tree: T) -> T:
    """`stop_gradient` on the traced leaves of a pytree. The others stay NumPy's or Python's."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def without_derivative(f: Callable[[], T]) -> T:
    """`f()`, which is not differentiated at all, not even in what it closes over."""
    return tree_stop_gradient(eqx.filter_closure_convert(lambda: f()))()  # noqa: PLW0108 (a closure)


def _any_perturbed(tangents: PyTree) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _traced_floats(tree: PyTree) -> list[Array]:
    leaves = filter(is_traced, jax.tree.leaves(tree))
    return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(message: str | None, watched: list[Array]) -> Array:
    return jnp.zeros((), bool)


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _watch_jvp(message: str | None, primals: PyTree, tangents: PyTree) -> tuple[Array, Any]:
    perturbed = _any_perturbed(tangents)
    if perturbed and message:
        raise DerivativeError(message)
    return jnp.full((), perturbed), np.zeros((), jax.dtypes.float0)


@jax.custom_jvp
def _once(watched: list[Array]) -> Array:
    return jnp.zeros((), bool)


@_once.defjvp
def _once_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Any]:
    return _watch(SECOND_ORDER, *primals), np.zeros((), jax.dtypes.float0)


def forbid_second_derivative(watched: PyTree) -> None:
    """Raise at once under nested derivatives, before JAX meets a loop that it cannot pass."""
    _once(_traced_floats(watched))


def is_differentiated(watched: PyTree) -> Array:
    """A traced bool, which is true if a derivative is taken with respect to `watched`."""
    return _watch(None, _traced_floats(watched))


def forbid_derivative(out: T, watched: PyTree, message: str) -> T:
    """Return `out`, but raise `DerivativeError` if `watched` is being differentiated."""
    floats = _traced_floats(watched)
    if not floats:
        return out
    never = _watch(message, floats)
    # Tying the result to the watch keeps JAX from pruning it before it is differentiated.
    return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), out)
