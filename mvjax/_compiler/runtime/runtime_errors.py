"""Raise from inside a compiled program, on all of its devices.

`jax.pure_callback` runs on one device. If it raises there, the others wait for it at their next
exchange and then abort the process. This callback is pinned to no device, so each runs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir

from mvjax._base.checks import is_traced
from mvjax._base.trees import batch_axes_to_front
from mvjax._compiler.runtime.custom_primitives import define_primitive

T = TypeVar("T")


def error_if(out: T, failed: Array, fail: Callable[..., None], *details: Any) -> T:
    """Call `fail(*details)`, which raises or warns, if `failed` is or turns out true.

    Use the `out` that is returned. It depends on the check, which would otherwise be pruned.
    """
    if not is_traced((failed, details)):
        if failed:
            fail(*details)
        return out
    leaves, structure = jax.tree.flatten(details)

    def on_host(failed: Array, *leaves: Any) -> tuple[np.ndarray]:
        # Under vmap both branches of the cond below run, and the arguments have leading axes.
        for index in map(tuple, np.argwhere(failed)):
            fail(*jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        return (np.zeros(failed.shape, bool),)

    def sound(*args: Array) -> Array:
        return error_if_p.bind(*args, on_host=on_host)

    args = jax.lax.stop_gradient([*map(jnp.asarray, (failed, *leaves))])
    raised = jax.lax.cond(args[0], sound, lambda failed, *_: failed, *args)

    def after_check(leaf: Any) -> Any:
        # The outputs, and so their derivatives, depend on the check. It cannot be pruned.
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.inexact):
            return leaf * jnp.where(raised, jnp.nan, 1).astype(dtype)
        if jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return leaf
        return jnp.where(raised, jnp.zeros_like(leaf), leaf)

    return jax.tree.map(after_check, out)


def _lowered(context: Any, *args: Any, on_host: Callable[..., Any]) -> Any:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, on_host, None, list(args), *types, has_side_effect=False, returns_token=False
    )[0]


def _batched(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return error_if_p.bind(*batch_axes_to_front(args, axes), **params), 0


error_if_p = define_primitive(
    "alarm",
    lambda *args, on_host: jnp.asarray(on_host(*map(np.asarray, args))[0]),
    lambda failed, *details, on_host: failed,
    _batched,
    lowering=_lowered,
    cacheable=False,
)
