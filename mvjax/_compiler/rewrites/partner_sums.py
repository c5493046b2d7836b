"""A sum over the few partners that each particle has, in a graph or within a radius.

A model asks for the sum of one particle, the query. But only all queries together can share the
work out: one has three partners and the next has thousands. So the sum is a primitive, whose rule
under `vmap` hands the whole batch to a `PartnerSearch`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.trees import replaced
from mvjax._compiler.jaxpr import FlatJaxpr
from mvjax._compiler.runtime import define_primitive

Arrays = list[Array]
Term = Callable[[Arrays, Arrays], Arrays]  # (what depends on the query, one partner) -> terms

_FEW_SLOPES = 16


class Operands(NamedTuple):
    items: Arrays  # The partners, along the last axis.
    shared: Arrays  # What the search needs to know of them.
    own: Arrays  # What it needs to know of the query. It has no derivative.
    extras: Arrays  # What the term closes over.


class PartnerSearch(Protocol):
    def alone(self, term: Term, operands: Operands) -> Arrays:
        """One query's sums."""

    def together(self, term: Term, operands: Operands) -> Arrays:
        """Many queries' sums. The queries lie along the last axis, as in `own` and `extras`."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Sum:
    search: PartnerSearch
    term: Term
    structure: PyTreeDef  # Of the operands.

    def bind(self, operands: Operands) -> Arrays:
        arrays, structure = jax.tree.flatten(operands)
        return partner_sum_p.bind(*arrays, how=dataclasses.replace(self, structure=structure))

    def of(self, term: Term) -> "_Sum":
        return dataclasses.replace(self, term=term)


def sum_over(
    search: PartnerSearch, term: Callable[..., Any], items: Arrays, shared: Any, own: Any
) -> PyTree:
    """The sum of `term(*item)`, a pytree of floats, over the partners that `search` finds."""
    jaxpr = FlatJaxpr.of(term, *one_of(items))
    traced = {v: value for v, value in jaxpr.constants.items() if is_traced(value)}
    fixed = {v: value for v, value in jaxpr.constants.items() if v not in traced}
    jaxpr = dataclasses.replace(jaxpr, constants=fixed, arguments=[*traced, *jaxpr.arguments])

    def flat(extras: Arrays, item: Arrays) -> Arrays:
        return [*map(jnp.asarray, jaxpr.run([*extras, *item]))]

    operands = Operands(items, shared, jax.lax.stop_gradient(own), [*traced.values()])
    return jaxpr.structure.unflatten(_Sum(search, flat, None).bind(operands))


def one_of(items: Arrays) -> list[Any]:
    """The shapes of one item."""
    return [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) for a in items]


def _alone(*arrays: Array, how: _Sum) -> Arrays:
    return how.search.alone(how.term, how.structure.unflatten(arrays))


def _types(*types: Any, how: _Sum) -> list[Any]:
    operands = how.structure.unflatten(types)
    found = jax.make_jaxpr(how.term)(operands.extras, one_of(operands.items)).out_avals
    return [each.update(weak_type=False) for each in found]


def _batched(arrays: Any, axes: Any, *, how: _Sum) -> tuple[Arrays, list[int]]:
    operands, along = (how.structure.unflatten(each) for each in (arrays, axes))
    varying = [k for k, axis in enumerate(along.extras) if axis is not None]
    extras = [jnp.moveaxis(operands.extras[k], along.extras[k], -1) for k in varying]

    def of_varying(given: Arrays) -> Term:
        return lambda some, item: how.term(replaced(given, varying, some), item)

    def spread(extras: Arrays, item: Arrays) -> Arrays:
        return jax.vmap(of_varying(extras), (-1, None), -1)([extras[k] for k in varying], item)

    if any(axis is not None for axis in (*along.items, *along.shared)):
        sums = jax.vmap(functools.partial(_alone, how=how), tuple(axes), -1)(*arrays)
    elif all(axis is None for axis in along.own):  # One query has several terms.
        sums = how.of(spread).bind(
            operands._replace(extras=replaced(operands.extras, varying, extras))
        )
    else:
        own = jax.vmap(lambda own: own, (along.own,), -1)(operands.own)
        all_askers = operands._replace(own=own, extras=extras)
        sums = how.search.together(of_varying(operands.extras), all_askers)
    return sums, [each.ndim - 1 for each in sums]


def _derivative(primals: PyTree, tangents: PyTree, *, how: _Sum) -> tuple[Arrays, Arrays]:
    """A slope in x is summed as one more term, so that the queries can still be batched."""
    operands = how.structure.unflatten(primals)
    first = len(primals) - len(operands.extras)
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    point, direction = (tuple(each[k] for k in moving) for each in (primals, tangents))
    if moving[0] < first or sum(map(jnp.size, point)) > _FEW_SLOPES:
        return jax.jvp(
            lambda *at: _alone(*replaced(primals, moving, at), how=how), point, direction
        )
    places = [k - first for k in moving]

    def with_slopes(extras: Arrays, item: Arrays) -> Arrays:
        slopes = jax.jacfwd(lambda at: how.term(replaced(extras, places, at), item))
        return [*how.term(extras, item), *jax.tree.leaves(slopes([extras[k] for k in places]))]

    found = how.of(with_slopes).bind(operands)
    count = len(found) // (1 + len(moving))
    slopes = iter(found[count:])
    changes = [
        sum(jnp.tensordot(next(slopes), d, jnp.ndim(d)) for d in direction).astype(value.dtype)  # type: ignore[union-attr]
        for value in found[:count]
    ]
    return found[:count], changes


partner_sum_p = define_primitive(
    "sum_over_partners", _alone, _types, _batched, derivative=_derivative, multiple_results=True
)
