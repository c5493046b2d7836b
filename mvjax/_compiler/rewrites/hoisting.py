"""A scan whose iterations do only what must wait for the iteration before.

On a GPU, XLA moves nothing out of a loop, and may launch a kernel for a single square root.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.settings import rewrites_enabled
from mvjax._compiler.jaxpr import UNKNOWN, Eqn, FlatJaxpr
from mvjax._compiler.rewrites.short_loops import apply_unrolled


def hoisted_scan(
    body: Callable[[Any, Any], Any], init: PyTree, rows: Any, small: int, unroll: int
) -> PyTree:
    """`lax.scan`, with loop-invariant code motion for values of up to `small` entries.

    A value that does not depend on the carry is computed first, for all rows at once. Short inner
    loops are unrolled. Reverse mode keeps only each iteration's carry.
    """
    if not rewrites_enabled():
        return lax.scan(jax.checkpoint(body, prevent_cse=False), init, rows)
    jaxpr = FlatJaxpr.of(body, init, jax.tree.map(lambda a: a[0], rows))
    count = len(jax.tree.leaves(init))
    carry, row = jaxpr.arguments[:count], jaxpr.arguments[count:]
    late = jaxpr.downstream(
        [*carry, *(v for eqn in jaxpr.eqns if _must_stay(eqn) for v in eqn.outputs)]
    )
    varying = jaxpr.downstream(row)
    unknown = [v for v, constant in jaxpr.constants.items() if is_traced(constant)]
    unknown += [eqn.outputs[0] for eqn in jaxpr.eqns if eqn.name == "axis_index"]
    early = {v for v in jaxpr.downstream([*row, *unknown]) - late if jaxpr.types[v].size <= small}
    # Integer values must be smaller still, as the cipher has many for each replica.
    bulky = {v for v in early & varying if 16 * jaxpr.types[v].size > small}
    early = early - {v for v in bulky if not jaxpr.is_float(v)} | set(row)

    eqns = jaxpr.backward_slice(jaxpr.results, early, keep=lambda eqn: eqn.has_effects)
    needed = {*jaxpr.results, *(v for eqn in eqns for v in eqn.inputs)}
    each, once = sorted(needed & early & varying), sorted(needed & early - varying)

    def hoisted(*values: Array) -> list[Array]:
        return jaxpr.compute(each, dict(zip(row, values, strict=True)), apply_unrolled)

    fixed = jaxpr.compute(once, {}, apply_unrolled)
    stacked = jax.vmap(hoisted)(*jax.tree.leaves(rows))
    rest = dataclasses.replace(jaxpr, arguments=[*carry, *each, *once], eqns=eqns)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: PyTree, row: list[Any]) -> PyTree:
        given = [*jax.tree.leaves(carry), *row, *fixed]
        return jaxpr.structure.unflatten(rest.run(given, apply_unrolled))

    return lax.scan(turn, init, stacked, length=len(jax.tree.leaves(rows)[0]), unroll=unroll)


def _must_stay(eqn: Eqn) -> bool:
    return eqn.name in {UNKNOWN, "pure_callback"} or eqn.has_effects
