"""Sorting and ranks along the last axis. On a CPU NumPy does them, far faster than XLA."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir

from mvjax._base.trees import batch_axes_to_front
from mvjax._compiler.rewrites.short_loops import unroll_short_loops
from mvjax._compiler.runtime import define_primitive, lowering_of, tracing_for_gpu

FEWEST = 256  # For fewer numbers, calling Python costs more than it saves.
_FEW_QUERIES = 8  # These are compared with every value, and nothing is sorted.


@jax.custom_jvp
def ordered(x: Array) -> Array:
    """`jnp.sort(x)`. The order of 0 and -0 is left open."""
    return _sort(x)


@ordered.defjvp
def _ordered_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    places = order(primals[0])
    return jnp.take_along_axis(primals[0], places, -1), jnp.take_along_axis(tangents[0], places, -1)


def order(x: Array) -> Array:
    """A stable `jnp.argsort(x)`."""
    return _order(lax.stop_gradient(x))


def count_at_or_below(values: Array, queries: Array) -> Array:
    """`searchsorted(sort(values), queries, side="right")`, for a vector of values."""
    dtype = jnp.result_type(values, queries)
    flat = (lax.stop_gradient(jnp.ravel(a).astype(dtype)) for a in (values, queries))
    return _count(*flat).reshape(queries.shape)


def _plain_count(values: Array, queries: Array) -> Array:
    def count(values: Array, queries: Array) -> Array:
        if len(queries) > _FEW_QUERIES:
            return jnp.searchsorted(jnp.sort(values, stable=False), queries, side="right")
        return ((values <= queries[:, None]) | jnp.isnan(queries)[:, None]).sum(axis=1)

    return jnp.vectorize(count, signature="(n),(m)->(m)")(values, queries).astype(jnp.int32)


def _host_order(x: np.ndarray) -> np.ndarray:
    if x.dtype != np.float32:
        return np.argsort(x, kind="stable").astype(np.int32)
    return _packed(x)[..., 0].copy()


def _packed(x: np.ndarray) -> np.ndarray:
    """`(..., N, 2)` sorted pairs of an index and an integer that orders as its float32 does.

    NumPy sorts each pair as one 64-bit number, several times as fast as its `argsort`.
    """
    pairs = np.empty((*x.shape, 2), "<i4")
    bits = x.view(np.int32)
    size, sign = bits & 0x7FFFFFFF, bits >> 31
    pairs[..., 0], pairs[..., 1] = np.arange(x.shape[-1], dtype=np.int32), (size ^ sign) - sign
    pairs[..., 1][np.isnan(x)] = 2**31 - 1
    pairs.view("<i8")[..., 0].sort()
    return pairs


def _host_count(values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    counts = np.empty(queries.shape, np.int32)
    for row in np.ndindex(values.shape[:-1]):
        own, asked = values[row], queries[row]
        if asked.dtype == np.float32:
            places, keys = _packed(asked).T
        else:
            keys = asked[places := np.argsort(asked)]
        if np.array_equal(own, asked):  # Each particle asks for its own rank.
            found = np.arange(1, len(own) + 1, dtype=np.int32)
            if (tied := np.flatnonzero(keys[:-1] == keys[1:])).size:
                found[tied] = np.searchsorted(keys, keys[tied], side="right")
        else:
            found = np.searchsorted(np.sort(own), asked[places], side="right")
        counts[row][places.astype(np.intp)] = found
    return counts


def _operation(
    name: str, plain: Callable[..., Array], host: Callable[..., Any]
) -> Callable[..., Array]:
    """A primitive on last axes, which is NumPy's `host` on a CPU and `plain` elsewhere.

    Its result has the shape of its last operand.
    """

    def result(*operands: Any, on_host: bool) -> Any:
        return operands[-1].update(dtype=jax.eval_shape(plain, *operands).dtype, weak_type=False)

    def lower_plain(context: Any, *args: Any, on_host: bool) -> Any:
        f = plain if on_host else functools.partial(unroll_short_loops, plain)
        return lowering_of(f)(context, *args)

    def lower_on_cpu(context: Any, *args: Any, on_host: bool) -> Any:
        given, made = context.avals_in, context.avals_out
        is_exported = context.module_context.lowering_parameters.for_export  # It cannot call back.
        is_small = given[0].size < FEWEST or made[0].shape[-1] <= _FEW_QUERIES
        if is_exported or is_small or not on_host:
            return lower_plain(context, *args, on_host=on_host)
        call = partial(mlir.emit_python_callback, has_side_effect=False, returns_token=False)
        return call(context, lambda *a: (host(*a),), None, list(args), given, made)[0]

    def batched(args: Any, axes: Any, **how: bool) -> tuple[Array, int]:
        if axes[0] is not None:
            return primitive.bind(*batch_axes_to_front(args, axes), **how), 0
        queries = jnp.moveaxis(args[1], axes[1], -1)  # They share one sort of the values.
        found = primitive.bind(args[0], lax.collapse(queries, queries.ndim - 2), **how)
        return found.reshape(queries.shape), queries.ndim - 1

    primitive = define_primitive(
        name,
        lambda *args, **how: plain(*args),
        result,
        batched,
        lowering=lower_plain,
        cpu_lowering=lower_on_cpu,
    )
    return lambda *args: primitive.bind(*args, on_host=not tracing_for_gpu())


_sort = _operation("ordered", functools.partial(jnp.sort, stable=False), np.sort)
_order = _operation("order", functools.partial(jnp.argsort, dtype=np.int32), _host_order)
_count = _operation("count_at_or_below", _plain_count, _host_count)
