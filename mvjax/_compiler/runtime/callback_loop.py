"""A counted loop that stops now and then for a callback, which costs its iterations nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.runtime.loops import CheckpointPolicy, while_loop

T = TypeVar("T")
Body = Callable[[Array, T], T]


def fori_with_callback(
    count: ArrayLike,
    body: Body,
    callback: Body,
    stops: ArrayLike,
    init: T,
    policy: CheckpointPolicy | None,
) -> T:
    """Apply `body(i, state)` for i below `count`, and `callback(done, state)` after `stops` of
    them.

    Both are traced. The callback must be harmless at other times: it is also applied at the end,
    and under a derivative after every iteration. A derivative needs a `policy`.
    """
    if policy is None:
        return _nested(body, callback, count, stops, init)
    closed = [eqx.filter_closure_convert(f, jnp.int32(0), init) for f in (body, callback)]
    return _differentiable(*closed, count, stops, init, policy=policy)


def _nested(body: Body, callback: Body, count: ArrayLike, stops: ArrayLike, init: T) -> T:
    def until_next_stop(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, state = carry
        stop = jnp.minimum(jnp.where(stops > done, stops, count).min(), count).astype(jnp.int32)
        return stop, callback(stop, lax.fori_loop(done, stop, lambda i, s: body(i, s), state))  # noqa: PLW0108 (unhashable)

    return lax.while_loop(lambda carry: carry[0] < count, until_next_stop, (jnp.int32(0), init))[1]


@eqx.filter_custom_jvp
def _differentiable(
    body: Body,
    callback: Body,
    count: ArrayLike,
    stops: ArrayLike,
    init: T,
    *,
    policy: CheckpointPolicy,
) -> T:
    return _nested(body, callback, count, stops, init)


@_differentiable.def_jvp
def _differentiable_jvp(primals: PyTree, tangents: PyTree, *, policy: CheckpointPolicy) -> PyTree:
    def flat(
        body: Body, callback: Body, count: ArrayLike, stops: ArrayLike, init: PyTree
    ) -> PyTree:
        def one(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + 1, callback(carry[0] + 1, body(*carry))

        return while_loop(lambda carry: carry[0] < count, one, (jnp.int32(0), init), policy)[1]

    return eqx.filter_jvp(flat, primals, tangents)
