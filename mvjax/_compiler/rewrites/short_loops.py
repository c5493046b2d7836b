"""Unroll a short loop of cheap iterations, such as the search in `jnp.interp`.

A GPU launches kernels for each iteration of a loop. Unrolled, the iterations can share one.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from mvjax._compiler.jaxpr import UNKNOWN, Eqn, FlatJaxpr, inner_jaxprs

_MOST_OPERATIONS = 2048  # In all iterations together. More would be slow to compile.
_OWN_KERNEL = "reduce", "dot_general", "cum", "arg"


def unroll_short_loops(f: Callable[..., Any], *arrays: Any) -> PyTree:
    """`f(*arrays)`, with its short loops unrolled."""
    jaxpr = FlatJaxpr.of(f, *arrays)
    return jaxpr.structure.unflatten(jaxpr.run([*arrays], apply_unrolled))


def apply_unrolled(eqn: Eqn, *values: Any) -> list[Any]:
    """`eqn.apply`, unrolled if the equation is a short loop."""
    if eqn.name == "SearchSorted":  # Newer JAX hides its loop.
        return [unroll_short_loops(eqn.params["_prim"].expand, *values)]
    if eqn.name == "scan" and _is_short(eqn):
        eqn = eqn._replace(params=eqn.params | {"unroll": max(eqn.params["length"], 1)})
    return eqn.apply(*values)


def _is_short(loop: Eqn) -> bool:
    turn = FlatJaxpr.read(loop.params["jaxpr"]).eqns
    return loop.params["length"] * len(turn) <= _MOST_OPERATIONS and all(map(_is_light, turn))


def _is_light(eqn: Eqn) -> bool:
    has_own_kernel = eqn.name == UNKNOWN or eqn.name.startswith(_OWN_KERNEL)
    return not (has_own_kernel or any(inner_jaxprs(eqn.params)))
