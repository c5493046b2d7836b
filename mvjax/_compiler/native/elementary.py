"""Elementary functions. Each is traced from its polynomial in `rewrites`, or is the C library's."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._compiler.jaxpr import FlatJaxpr
from mvjax._compiler.native.arithmetic import (
    ARITHMETIC,
    Rule,
    converted,
    from_library,
    integer_pow,
)
from mvjax._compiler.native.graph import Graph, Node
from mvjax._compiler.rewrites import POLYNOMIALS, SINE_REACH


@functools.cache
def _trace(name: str, *dtypes: np.dtype) -> FlatJaxpr:
    with jax.enable_x64(dtypes[0].itemsize == 8):
        return FlatJaxpr.of(POLYNOMIALS[name], *(jax.ShapeDtypeStruct((), t) for t in dtypes))


def _polynomial(name: str, graph: Graph, *args: Node, **_: Any) -> Node:
    jaxpr = _trace(name, *(a.dtype for a in args))
    values = {v: graph.constant(c, jaxpr.types[v].dtype) for v, c in jaxpr.constants.items()}
    values |= zip(jaxpr.arguments, args, strict=True)
    for eqn in jaxpr.eqns:
        operands = (values[v] for v in eqn.inputs)
        values[eqn.outputs[0]] = ARITHMETIC[eqn.name](graph, *operands, **eqn.params)
    return values[jaxpr.results[0]]


def _periodic(name: str, graph: Graph, x: Node, **_: Any) -> Node:
    is_far = graph.apply("ge", graph.apply("abs", x), SINE_REACH[x.dtype.name])
    return from_library(graph, name, x, where=is_far, other=_polynomial(name, graph, x))


def _inverse(name: str, graph: Graph, *args: Node, **_: Any) -> Node:
    if args[0].dtype == np.float32:
        return _polynomial(name, graph, *args)
    return from_library(graph, name, *args)


def _power(graph: Graph, x: Node, p: Node) -> Node:
    if p.known is not None and abs(p.known) <= 4 and p.known % 1 == 0:
        return integer_pow(graph, x, y=int(p.known))
    if p.known == 0.5:  # As XLA does.
        return graph.apply("abs", graph.apply("sqrt", x))
    return _polynomial("pow", graph, x, converted(graph, p, x.dtype))


def _each(rule: Callable[..., Node], names: str) -> dict[str, Rule]:
    return {name: functools.partial(rule, name) for name in names.split()}


ELEMENTARY: dict[str, Rule] = {
    **_each(_polynomial, "exp expm1 log log1p logistic tanh sinh cosh"),
    **_each(_periodic, "sin cos"),
    **_each(_inverse, "atan2 atan asin acos"),
    "cbrt": lambda g, x, **_: from_library(g, "cbrt", x),
    "exp2": lambda g, x, **_: _power(g, g.constant(2, x.dtype), x),
    "log2": lambda g, x, **_: g.apply("div", _polynomial("log", g, x), math.log(2)),
    "pow": _power,
    "tan": lambda g, x, **_: g.apply("div", _periodic("sin", g, x), _periodic("cos", g, x)),
    "vectorised": lambda g, *args, name: ELEMENTARY[name](g, *args),
}
