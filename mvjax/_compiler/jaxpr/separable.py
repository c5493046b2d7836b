"""Average a function of (x, z) over many z, at a cost for each x that does not grow with them.

That is possible if it is a sum of products f(x) φ(z), however it is written. Each φ is then
averaged once for all x.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._compiler.jaxpr.dependence import ADDING, MULTIPLYING, REARRANGING
from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr


class NotSeparable(Exception):
    """The function is not seen to be a sum of products."""


def separated_mean(jaxpr: FlatJaxpr, state: list[Any], nodes: Array, weights: Array) -> Array:
    """The weighted sum over the `nodes` z of a jaxpr of z, whose constants include x in `state`.

    It raises `NotSeparable` if the jaxpr is not seen to be a sum of products.
    """
    keep = jnp.ones(len(weights), bool)
    return _Separation(jaxpr, state, nodes).mean(jaxpr.results[0], weights, keep)


class _Separation:
    def __init__(self, jaxpr: FlatJaxpr, state: list[Any], nodes: Array) -> None:
        self.types, self.is_float, self.producers = jaxpr.types, jaxpr.is_float, jaxpr.producers()
        self.on_z = jaxpr.downstream(jaxpr.arguments)
        self.on_x = jaxpr.downstream(jaxpr.constants_among(state))

        def is_separate(eqn: Eqn) -> bool:
            return self.on_z.isdisjoint(eqn.inputs) or self.on_x.isdisjoint(eqn.inputs)

        def over_nodes(eqn: Eqn, *operands: Array) -> list[Array]:
            axes = [0 if v in self.on_z else None for v in eqn.inputs]
            return (jax.vmap(eqn.apply, axes) if 0 in axes else eqn.apply)(*operands)

        # All that depends on x alone or on z alone. The latter has a first axis for the nodes.
        separate = filter(is_separate, jaxpr.eqns)
        self.values = jaxpr.evaluate({jaxpr.arguments[0]: nodes}, separate, over_nodes)

    def mean(self, value: int, weights: Array, keep: Array) -> Array:
        """The weighted sum of a value over the nodes to `keep`. At the others it may be NaN."""
        if value in self.on_z and value in self.on_x:
            mean = self._through(value, weights, keep)
            return jnp.broadcast_to(mean, self.types[value].shape).astype(self.types[value].dtype)
        weights, values = jnp.where(keep, weights, 0), jnp.asarray(self.values[value])
        if value not in self.on_z:
            return (values * weights.sum()).astype(values.dtype)
        terms = jnp.where(keep, jnp.moveaxis(values, 0, -1), 0) * weights
        return terms.sum(axis=-1).astype(values.dtype)

    def _through(self, result: int, weights: Array, keep: Array) -> Array:
        """The weighted sum of an equation's result, from those of its inputs."""
        eqn = self.producers[result]

        def mean(value: int) -> Array:
            return self.mean(value, weights, keep)

        on_z = [v in self.on_z for v in eqn.inputs]
        first, *rest = eqn.inputs
        numbers = [*(rest if eqn.name == "select_n" else eqn.inputs), result]
        if not all(map(self.is_float, numbers)):
            raise NotSeparable
        if eqn.name == "with_slope_of":
            try:
                return eqn.apply(*map(mean, eqn.inputs))[0]
            except NotSeparable:  # The value may still be, and then has JAX's own slope.
                return mean(first)
        if eqn.name == "select_n" and on_z[0]:
            choice = self._scalar(first)
            return sum(self.mean(v, weights, keep & (choice == k)) for k, v in enumerate(rest))  # type: ignore[return-value]
        if eqn.name == "select_n":
            return eqn.apply(self.values[first], *map(mean, rest))[0]
        if eqn.name in ADDING | REARRANGING | {"convert_element_type", "stop_gradient"}:
            return eqn.apply(*map(mean, eqn.inputs))[eqn.outputs.index(result)]
        if (eqn.name in MULTIPLYING and not all(on_z)) or (eqn.name == "div" and not on_z[1]):
            operands = (mean(v) if v in self.on_z else self.values[v] for v in eqn.inputs)
            return eqn.apply(*operands)[0]
        if eqn.name == "div":
            return self.mean(first, weights / self._scalar(rest[0]), keep)
        if eqn.name == "mul":
            other, factor = sorted(eqn.inputs, key=lambda v: v not in self.on_x)
            return self.mean(other, weights * self._scalar(factor), keep)
        raise NotSeparable

    def _scalar(self, value: int) -> Array:
        """The value at each node, `(nodes,)`, if it is a scalar that does not depend on x."""
        while value in self.producers and self.producers[value].name == "broadcast_in_dim":
            value = self.producers[value].inputs[0]
        if value in self.on_x or math.prod(self.types[value].shape) != 1:
            raise NotSeparable
        return self.values[value].ravel()
