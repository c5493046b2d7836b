"""Average a function of (x, z) over many z, at a cost for each x that does not grow with them.

That is possible if it is a sum of products f(x) φ(z), however it is written. Each φ is then
averaged once for all x.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._usercode.dependence import ADDING, MULTIPLYING, REARRANGING
from mvjax._usercode.programs import Op, Program


class Entangled(Exception):
    """The function is not seen to be a sum of products."""


def separated_mean(program: Program, state: list[Any], nodes: Array, weights: Array) -> Array:
    """The weighted sum over `nodes` of a program of z, whose constants include x in `state`."""
    keep = jnp.ones(len(weights), bool)
    return _Separation(program, state, nodes).mean(program.results[0], weights, keep)


class _Separation:
    def __init__(self, program: Program, state: list[Any], nodes: Array) -> None:
        self.types, self.makers = program.types, program.makers()
        self.marked = program.downstream(program.arguments)
        self.moving = program.downstream(program.constants_among(state))
        # What depends on z alone has a leading axis for the nodes.
        self.values = program.constants | {program.arguments[0]: nodes}
        for op in program.ops:
            axes = [0 if v in self.marked else None for v in op.inputs]
            if 0 not in axes or self.moving.isdisjoint(op.inputs):
                apply = jax.vmap(op.apply, axes) if 0 in axes else op.apply
                results = apply(*(self.values[v] for v in op.inputs))
                self.values.update(zip(op.outputs, results, strict=True))

    def mean(self, value: int, weights: Array, keep: Array) -> Array:
        """Over the nodes to `keep`. At the others the value may be NaN."""
        if value in self.marked and value in self.moving:
            mean = self._through(self.makers[value], weights, keep)
            return jnp.broadcast_to(mean, self.types[value].shape).astype(self.types[value].dtype)
        weights, values = jnp.where(keep, weights, 0), jnp.asarray(self.values[value])
        if value not in self.marked:
            return (values * weights.sum()).astype(values.dtype)
        terms = jnp.where(keep, jnp.moveaxis(values, 0, -1), 0) * weights
        return terms.sum(axis=-1).astype(values.dtype)

    def _through(self, op: Op, weights: Array, keep: Array) -> Array:
        def mean(value: int) -> Array:
            return self.mean(value, weights, keep)

        marked = [v in self.marked for v in op.inputs]
        floats = [jnp.issubdtype(self.types[v].dtype, jnp.floating) for v in op.inputs + op.outputs]
        first, *rest = op.inputs
        if not all(floats[op.name == "select_n" :]):
            raise Entangled
        if op.name == "select_n" and marked[0]:
            choice = self._scalar(first)
            return sum(self.mean(v, weights, keep & (choice == k)) for k, v in enumerate(rest))  # type: ignore[return-value]
        if op.name == "select_n":
            return op.apply(self.values[first], *map(mean, rest))[0]
        if op.name in ADDING | REARRANGING | {"convert_element_type"} or _only_steers(op):
            return op.apply(*map(mean, op.inputs))[0]
        if (op.name in MULTIPLYING and not all(marked)) or (op.name == "div" and not marked[1]):
            return op.apply(*(mean(v) if v in self.marked else self.values[v] for v in op.inputs))[
                0
            ]
        if op.name == "div":
            return self.mean(first, weights / self._scalar(rest[0]), keep)
        if op.name == "mul":
            other, factor = sorted(op.inputs, key=lambda v: v not in self.moving)
            return self.mean(other, weights * self._scalar(factor), keep)
        raise Entangled

    def _scalar(self, value: int) -> Array:
        """One number for each node, if the value is that."""
        while value in self.makers and self.makers[value].name == "broadcast_in_dim":
            value = self.makers[value].inputs[0]
        if value in self.moving or math.prod(self.types[value].shape) != 1:
            raise Entangled
        return self.values[value].ravel()


def _only_steers(op: Op) -> bool:
    """Whether it is one of the two linear operations by which `Singularities` steers slopes."""
    inner = op.params.get("call_jaxpr")
    return op.name == "stop_gradient" or (
        inner is not None and inner.jaxpr.debug_info.func_name == "tangent_only"
    )
