"""A counted loop that stops now and then for a chore, which costs its iterations nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.loops import Replay, while_loop

T = TypeVar("T")
Turn = Callable[[Array, T], T]


def repeat(count: Any, body: Turn, chore: Turn, marks: Any, init: T, replay: Replay | None) -> T:
    """Apply `body(i, state)` for i below `count`, and `chore(done, state)` after `marks` of them.

    The chore must be harmless at other times: it is also done at the end, and under a derivative,
    which `replay` makes possible, after every iteration.
    """
    if replay is None:
        return _nested(body, chore, count, marks, init)
    closed = [eqx.filter_closure_convert(f, jnp.int32(0), init) for f in (body, chore)]
    return _differentiable(*closed, count, marks, init, replay=replay)


def _nested(body: Turn, chore: Turn, count: Any, marks: Any, init: T) -> T:
    def stretch(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, state = carry
        stop = jnp.minimum(jnp.where(marks > done, marks, count).min(), count).astype(jnp.int32)
        return stop, chore(stop, lax.fori_loop(done, stop, lambda i, s: body(i, s), state))  # noqa: PLW0108 (unhashable)

    return lax.while_loop(lambda carry: carry[0] < count, stretch, (jnp.int32(0), init))[1]


@eqx.filter_custom_jvp
def _differentiable(
    body: Turn, chore: Turn, count: Any, marks: Any, init: T, *, replay: Replay
) -> T:
    return _nested(body, chore, count, marks, init)


@_differentiable.def_jvp
def _differentiable_jvp(primals: Any, tangents: Any, *, replay: Replay) -> Any:
    def flat(body: Turn, chore: Turn, count: Any, marks: Any, init: Any) -> Any:
        def one(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + 1, chore(carry[0] + 1, body(*carry))

        return while_loop(lambda carry: carry[0] < count, one, (jnp.int32(0), init), replay)[1]

    return eqx.filter_jvp(flat, primals, tangents)
