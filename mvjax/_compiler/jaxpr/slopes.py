"""A value that takes its derivative from a second computation.

It is a primitive, so that whatever reads a trace can tell the two computations apart.
"""

from typing import Any

from jax import Array

from mvjax._base.trees import batch_axes_to_front
from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr
from mvjax._compiler.runtime import define_primitive


def with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`, which has its shape and dtype."""
    return _with_slope_of_p.bind(value, other)


def value_eqns(jaxpr: FlatJaxpr) -> list[Eqn]:
    """The equations that compute the results' values, without those that only give slopes."""
    used = jaxpr.upstream(lambda eqn: eqn.inputs[: 1 if eqn.name == "with_slope_of" else None])
    return [e for e in jaxpr.eqns if e.name != "with_slope_of" and not used.isdisjoint(e.outputs)]


def _batched(operands: Any, axes: Any) -> tuple[Array, int]:
    if axes[0] == axes[1]:
        return with_slope_of(*operands), axes[0]
    return with_slope_of(*batch_axes_to_front(operands, axes)), 0


_with_slope_of_p = define_primitive(
    "with_slope_of",
    lambda value, other: value,
    lambda value, other: value,
    _batched,
    derivative=lambda primals, tangents: (with_slope_of(*primals), tangents[1]),
)
