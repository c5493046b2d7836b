"""Loops whose length is known only at run time, and that both modes of autodiff get through.

`lax.while_loop` has no reverse mode. Here the loop's derivative is a linear map with a hand-written
transpose, which replays the loop. A `CheckpointPolicy` says which states it keeps for that.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.autodiff import SECOND_ORDER, forbid_derivative
from mvjax._base.checks import is_traced
from mvjax._compiler.runtime.custom_primitives import define_primitive

T = TypeVar("T")
Body = Callable[[Any], Any]
# (state before an iteration, cotangents after it) -> cotangents before it
Pullback = Callable[[Any, Any], Any]


class CheckpointPolicy(Protocol):
    """Which states to keep on the way forward, and how reverse mode goes back with them."""

    def record(self, more: Body, body: Body, init: PyTree) -> tuple[Array, Any, Any]:
        """Return the number of iterations, the final state and what `rewind` needs."""

    def rewind(self, body: Body, count: Array, saved: PyTree, pull: Pullback, ct: PyTree) -> PyTree:
        """Pull the cotangents `ct` back through all iterations."""


def _counted(more: Body, body: Body, init: PyTree, limit: int | None = None) -> tuple[Array, Any]:
    return lax.while_loop(
        lambda c: more(c[1]) if limit is None else more(c[1]) & (c[0] < limit),
        lambda c: (c[0] + 1, body(c[1])),
        (jnp.int32(0), init),
    )


def _repeat(body: Body, count: Array, state: PyTree) -> PyTree:
    return lax.fori_loop(0, count, lambda _, s: body(s), state)


def _slots(state: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), state)


def _put(slots: Any, i: Array, state: PyTree) -> PyTree:
    return jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, i, 0), slots, state)


def _get(slots: Any, i: Array | int) -> PyTree:
    return jax.tree.map(lambda s: lax.dynamic_index_in_dim(s, i, 0, keepdims=False), slots)


@dataclasses.dataclass(frozen=True)
class FromStart:
    """Keep only the first state. Quadratic in time, so it suits short loops.

    A loop that only adds terms to its floats is `additive`. It can be pulled back in
    forward order, in linear time.
    """

    additive: bool = False

    def record(self, more: Body, body: Body, init: PyTree) -> tuple[Array, Any, Any]:
        return *_counted(more, body, init), init

    def rewind(self, body: Body, count: Array, saved: PyTree, pull: Pullback, ct: PyTree) -> PyTree:
        if not self.additive:
            return lax.fori_loop(
                0, count, lambda i, ct: pull(_repeat(body, count - 1 - i, saved), ct), ct
            )
        floats, rest = eqx.partition(saved, eqx.is_inexact_array)

        def forward(carry: PyTree) -> PyTree:
            state = eqx.combine(floats, carry[0])
            return eqx.filter(body(state), eqx.is_inexact_array, inverse=True), pull(
                state, carry[1]
            )

        return _repeat(forward, count, (rest, ct))[1]


@dataclasses.dataclass(frozen=True)
class Checkpointed:
    """Keep every `stride`-th state of a loop of at most `checkpoints * stride` iterations."""

    checkpoints: int
    stride: int

    def record(self, more: Body, body: Body, init: PyTree) -> tuple[Array, Any, Any]:
        def segment(carry: PyTree) -> PyTree:
            count, state, saved = carry
            saved = _put(saved, count // self.stride, state)
            done, state = _counted(more, body, state, self.stride)
            return count + done, state, saved

        start = (jnp.int32(0), init, _slots(init, self.checkpoints))
        return lax.while_loop(lambda carry: more(carry[1]), segment, start)

    def rewind(self, body: Body, count: Array, saved: PyTree, pull: Pullback, ct: PyTree) -> PyTree:
        segments = -(-count // self.stride)

        def store(i: Array, carry: PyTree) -> PyTree:
            return body(carry[0]), _put(carry[1], i, carry[0])

        def segment(back: Array, carry: PyTree) -> PyTree:
            ct, states = carry
            k = segments - 1 - back
            length = jnp.minimum(self.stride, count - k * self.stride)
            _, states = lax.fori_loop(0, length, store, (_get(saved, k), states))
            ct = lax.fori_loop(0, length, lambda i, c: pull(_get(states, length - 1 - i), c), ct)
            return ct, states

        return lax.fori_loop(0, segments, segment, (ct, _slots(_get(saved, 0), self.stride)))[0]


@dataclasses.dataclass(frozen=True)
class Replayed:
    """Keep only the first state, of a loop whose length has no known bound.

    Reverse mode runs it again, and keeps the first state of each of so many `segments`. The `inner`
    policy, which must also need no other state, then goes back through each.
    """

    segments: int
    inner: "Replayed | FromStart"

    def record(self, more: Body, body: Body, init: PyTree) -> tuple[Array, Any, Any]:
        return *_counted(more, body, init), init

    def rewind(self, body: Body, count: Array, saved: PyTree, pull: Pullback, ct: PyTree) -> PyTree:
        stride = jnp.maximum(-(-count // self.segments), 1)
        segments = -(-count // stride)

        def store(k: Array, carry: PyTree) -> PyTree:
            state = _repeat(body, jnp.where(k > 0, stride, 0), carry[0])
            return state, _put(carry[1], k, state)

        def segment(back: Array, ct: PyTree) -> PyTree:
            k = segments - 1 - back
            length = jnp.minimum(stride, count - k * stride)
            return self.inner.rewind(body, length, _get(starts, k), pull, ct)

        starts = lax.fori_loop(0, segments, store, (saved, _slots(saved, self.segments)))[1]
        return lax.fori_loop(0, segments, segment, ct)


def while_loop(
    more: Callable[[T], Array], body: Callable[[T], T], init: T, policy: CheckpointPolicy
) -> T:
    """`lax.while_loop`, differentiable once in either mode."""
    init = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), init)
    closed = [eqx.filter_closure_convert(f, init) for f in (more, body)]
    return _while_loop(*closed, init, policy=policy)


@eqx.filter_custom_jvp
def _while_loop(more: Body, body: Body, init: PyTree, *, policy: CheckpointPolicy) -> PyTree:
    return lax.while_loop(lambda s: more(s), lambda s: body(s), init)  # noqa: PLW0108 (unhashable)


@_while_loop.def_jvp
def _while_loop_jvp(
    primals: PyTree, tangents: PyTree, *, policy: CheckpointPolicy
) -> tuple[Any, Any]:
    more, body, init = primals
    _, d_body, d_init = tangents
    count, final, saved = policy.record(more, body, init)

    perturbed = jax.tree.map(lambda _, d: d is not None, body, d_body)
    params, fixed = eqx.partition(body, perturbed)
    floats, rest = eqx.partition(init, eqx.is_inexact_array)
    d_floats = eqx.combine(d_init, _zeros(floats))

    def iterate(params: Any, floats: Any, rest: Any) -> tuple[Any, Any]:
        state = eqx.combine(params, fixed)(eqx.combine(floats, rest))
        return eqx.partition(state, eqx.is_inexact_array)

    def push(d_params: Any, d_floats: Any) -> Any:
        def forward(c: Any) -> Any:
            def f(params: Any, floats: Any) -> Any:
                return iterate(params, floats, c[2])

            return jax.jvp(f, (params, c[0]), (d_params, c[1]), has_aux=True)

        return _repeat(forward, count, (floats, d_floats, rest))[1]

    def pull_one(state: PyTree, ct: PyTree) -> PyTree:
        floats, rest = eqx.partition(state, eqx.is_inexact_array)
        _, vjp, _ = jax.vjp(lambda p, f: iterate(p, f, rest), params, floats, has_aux=True)
        ct_params, ct_floats = vjp(ct[1])
        return _add(ct[0], ct_params), ct_floats

    def pull(ct: PyTree) -> PyTree:
        return policy.rewind(body, count, saved, pull_one, (_zeros(params), ct))

    inputs = d_body, d_floats
    try:
        return final, _linear_map(lambda u: push(*u), pull, inputs, _zeros(floats), primals)
    except (ValueError, NotImplementedError) as error:
        # That traces both modes. A body that lacks reverse mode need not lose the other.
        return final, jax.tree.map(partial(_no_transpose_p.bind, error=error), push(*inputs))


def _raise(*operands: Any, error: Exception) -> Any:
    raise error


# The identity, which raises its `error` in reverse mode.
_no_transpose_p: Any = define_primitive(
    "no_transpose",
    lambda x, error: x,
    lambda x, error: x,
    lambda xs, axes, error: (_no_transpose_p.bind(*xs, error=error), axes[0]),
    transpose=_raise,
)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(a: Any, b: Any) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _linear_map(push: Body, pull: Body, u: Any, zero: Any, point: Any) -> Any:
    """`push(u)`, with `pull` as its transpose.

    `custom_linear_solve` is JAX's public way to pair a linear map with its transpose and keep
    vmap. It wants a square map, so we give it (u, v) -> (u, v + push(u)). It uses its first
    argument only to differentiate again, with respect to `point`, so that is where we refuse.
    """
    # To transpose, JAX needs every input to depend on the tangents. An empty sum does it.
    nothing = sum(leaf.ravel()[:0].sum() for leaf in jax.tree.leaves(u))
    return lax.custom_linear_solve(
        lambda b: forbid_derivative(b, point, SECOND_ORDER),
        jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing, leaf.dtype), (u, zero)),
        solve=lambda _, b: (b[0], _add(b[1], push(b[0]))),
        transpose_solve=lambda _, b: (_add(b[0], pull(b[1])), b[1]),
    )[1]


def when_any(flag: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `flag` is true here, or anywhere in an enclosing vmap."""
    if not is_traced(flag):
        with jax.disable_jit():  # Its loops would be compiled for this one call.
            return change(value) if flag else value
    return lax.cond(any_in_batch(flag), jax.checkpoint(change), lambda value: value, value)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag.any()`, also over every enclosing vmap, so that a loop on it stays unbatched."""
    return jnp.any(flag)


@any_in_batch.def_vmap
def _any_in_batch_vmap(axis_size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False
