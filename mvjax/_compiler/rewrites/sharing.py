"""Common subexpression elimination, ahead of a derivative.

XLA merges two equal computations too, but only once JAX has given each a backward pass of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._base.checks import is_traced
from mvjax._base.settings import rewrites_enabled
from mvjax._compiler.jaxpr import UNKNOWN, Digest, FlatJaxpr


def without_repeats(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, in which a known operation on the same operands is done once."""

    def call(*args: Any) -> Any:
        jaxpr = FlatJaxpr.of(f, *args)
        _merge(jaxpr)
        return jaxpr.structure.unflatten(jaxpr.run(jax.tree.leaves(args)))

    return call if rewrites_enabled() else f


def _merge(jaxpr: FlatJaxpr) -> None:
    first: dict[Any, Any] = {}
    same: dict[int, int] = {}  # For a value, the earliest that equals it.
    for value, constant in jaxpr.constants.items():
        is_small = not is_traced(constant) and isinstance(jaxpr.types[value].dtype, np.dtype)
        is_small = is_small and np.size(constant) == 1
        key = np.asarray(constant).tobytes() if is_small else id(constant)
        same[value] = first.setdefault((jaxpr.types[value], key), value)
    eqns, jaxpr.eqns = jaxpr.eqns, []
    for given in eqns:
        eqn = earlier = given._replace(inputs=[same.get(v, v) for v in given.inputs])
        if eqn.name != UNKNOWN and not eqn.has_effects and all(map(jaxpr.is_array, eqn.inputs)):
            digest = Digest(FlatJaxpr(jaxpr.types, eqns=[eqn]), ())
            earlier = eqn if digest.held else first.setdefault((digest.text, digest.lowered), eqn)
        same.update(zip(eqn.outputs, earlier.outputs, strict=True))
        if earlier is eqn:
            jaxpr.eqns.append(eqn)
    jaxpr.results = [same.get(v, v) for v in jaxpr.results]
