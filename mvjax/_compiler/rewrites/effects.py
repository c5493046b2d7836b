"""Keep a user's side effects from happening at states that the engine has invented.

The effects are those of `jax.debug.print` and `callback`, `equinox.error_if`, and an `io_callback`
whose result is not used. Values and derivatives do not change.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from mvjax._base.autodiff import tree_stop_gradient
from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr import (
    CUSTOM_DERIVATIVES,
    Eqn,
    FlatJaxpr,
    has_effects,
    inner_jaxprs,
    scan_operands,
)

F = TypeVar("F", bound=Callable[..., Any])


def without_effects(f: F) -> F:
    """`f`, with none of its side effects. It is traced, and its arguments may be anything."""

    @functools.wraps(f)
    def call(*args: Any) -> PyTree:
        return effects_where(False, lambda: f(*args))

    return cast(F, call)


def effects_where(is_real: Any, f: Callable[[], PyTree]) -> PyTree:
    """`f()`, whose side effects happen only if `is_real`: False, a traced bool, or None for always.

    Unlike a `lax.cond`, this still holds under `vmap`.
    """
    if is_real is None:
        return f()
    untraced: list[PyTree] = []

    def traced() -> PyTree:
        arrays, rest = eqx.partition(f(), is_traced)
        untraced.append(rest)
        return arrays

    closed, shapes = jax.make_jaxpr(traced, return_shape=True)()
    if has_effects(closed):
        arrays = _run(FlatJaxpr.read(closed), is_real)
    else:
        arrays = jaxpr_as_fun(closed)()
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), *untraced)


def _run(jaxpr: FlatJaxpr, is_real: Any, *arguments: Any) -> list[Any]:
    used = {*jaxpr.results, *(v for eqn in jaxpr.eqns for v in eqn.inputs)}
    acting = {v for eqn in jaxpr.eqns if eqn.has_effects for v in eqn.inputs}

    def apply(eqn: Eqn, *values: Any) -> list[Any]:
        # `equinox.error_if` asks this whether its condition holds for any member of a batch.
        if eqn.primitive.name == "unvmap_any" and eqn.outputs[0] in acting:
            return eqn.apply(values[0] & _flag_for(is_real, values))
        if not eqn.has_effects:
            return eqn.apply(*values)
        if eqn.name in {"debug_print", "debug_callback", "io_callback"}:
            if not used.isdisjoint(eqn.outputs):
                return eqn.apply(*values)
            _call_back_where(is_real, eqn, values)
            return [None] * len(eqn.outputs)
        return _into(eqn, is_real, values)

    return jaxpr.run(arguments, apply)


def _call_back_where(is_real: Any, eqn: Eqn, values: Any) -> None:
    act = eqn.params.get("callback") or functools.partial(eqn.primitive.impl, **eqn.params)

    def on_host(is_real: Any, *values: Any) -> None:
        if is_real:
            act(*values)

    if is_real is not False:
        is_ordered = any("Ordered" in type(effect).__name__ for effect in eqn.effects)
        jax.debug.callback(on_host, _flag_for(is_real, values), *values, ordered=is_ordered)


def _flag_for(is_real: Any, values: Any) -> Any:
    """`is_real`, batched only where the values are. An effect that all share then happens once."""
    return is_real is not False and _batched_like(is_real, tree_stop_gradient(list(values)))


@jax.custom_batching.custom_vmap
def _batched_like(flag: Array, values: list[Any]) -> Array:
    return flag


@_batched_like.def_vmap
def _batched_like_vmap(size: int, batched: Any, flag: Array, values: Any) -> tuple[Array, bool]:
    if batched[0] and not any(batched[1]):
        return _batched_like(flag.any(0), values), False
    return _batched_like(flag, values), batched[0]


def _into(eqn: Eqn, is_real: Any, values: Any) -> list[Any]:
    """An equation whose effects lie in the functions that it holds, which are built again."""
    p, inner = eqn.params, [FlatJaxpr.read(each) for each in inner_jaxprs(eqn.params)]
    if eqn.name in CUSTOM_DERIVATIVES:
        return _with_its_derivative(eqn, inner[0], is_real, values)
    if eqn.name == "remat2":
        return _run(inner[0], is_real, *values)
    if eqn.name == "cond" and "branches_platforms" not in p:
        branches = [functools.partial(_run, each, is_real) for each in inner]
        return lax.switch(values[0], branches, *values[1:])
    if eqn.name == "scan":
        constants, start, items = scan_operands(eqn, values)

        def turn(carry: list[Any], item: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _run(inner[0], is_real, *constants, *carry, *item)
            return results[: len(carry)], results[len(carry) :]

        end, kept = lax.scan(turn, start, items, p["length"], p["reverse"], p["unroll"])
        return [*end, *kept]
    if eqn.name == "while":
        test, body = (FlatJaxpr.read(p[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        return lax.while_loop(
            lambda carry: _run(test, is_real, *values[:first], *carry)[0],
            lambda carry: _run(body, is_real, *values[first:last], *carry),
            list(values[last:]),
        )
    return eqn.apply(*values)


def _with_its_derivative(eqn: Eqn, body: FlatJaxpr, is_real: Any, values: Any) -> list[Any]:
    """A function with a custom rule, where the rule's effects are kept back too."""

    @jax.custom_jvp
    def f(flag: Any, *values: Any) -> list[Any]:
        return _run(body, is_real is not False and flag, *values)

    @f.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        flag = is_real is not False and primals[0]
        return effects_where(flag, lambda: jax.jvp(eqn.apply, primals[1:], tangents[1:]))

    return f(jnp.asarray(is_real), *values)
