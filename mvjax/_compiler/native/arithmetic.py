"""JAX's elementwise primitives in the graph's operations, with XLA's results at the edges.

LLVM leaves a long shift, a division by 0 and the conversion of a huge float undefined. Here each is
guarded, and a guard on a constant folds away.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from mvjax._compiler.native.graph import BOOL, COMPARISONS, Graph, Node

Rule = Callable[..., Node]  # (graph, *operands, **parameters) -> result


def converted(graph: Graph, x: Node, new_dtype: Any, **_: Any) -> Node:
    if (dtype := np.dtype(new_dtype)) == x.dtype:
        return x
    if dtype == BOOL:
        return graph.apply("ne", x, 0)
    result = graph.apply("convert", x, dtype=dtype)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return result
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    for test, bound, value in (("le", float(low), low), ("ge", float(high), high), ("ne", x, 0)):
        result = graph.apply("select", graph.apply(test, x, bound), value, result)
    return result


def from_library(
    graph: Graph, name: str, *args: Node, where: Any = None, other: Any = None
) -> Node:
    """A function of C's maths library, called lane by lane, or only `where` that is true."""
    where = where or graph.constant(True, BOOL)
    return graph.apply("call", where, other or args[0], *args, param=name)


def _shift(op: str, graph: Graph, x: Node, count: Node) -> Node:
    bits = 8 * x.dtype.itemsize
    fits = graph.apply("and", graph.apply("ge", count, 0), graph.apply("lt", count, bits))
    beyond = graph.apply(op, x, bits - 1) if op == "shift_right_arithmetic" else 0
    return graph.apply("select", fits, graph.apply(op, x, count), beyond)


def _divide(op: str, graph: Graph, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return from_library(graph, "fmod", a, b) if op == "rem" else graph.apply(op, a, b)
    by_zero = graph.apply("eq", b, 0)
    safe = graph.apply("select", by_zero, 1, b)
    if a.dtype.kind == "u":
        result = graph.apply(op, a, safe)
    else:  # The least integer divided by -1 would trap.
        negates = graph.apply("eq", b, -1)
        result = graph.apply(op, a, graph.apply("select", negates, 1, safe))
        result = graph.apply("select", negates, graph.apply("neg", a) if op == "div" else 0, result)
    return graph.apply("select", by_zero, -1 if op == "div" else a, result)


def integer_pow(graph: Graph, x: Node, *, y: int) -> Node:
    if y < 0:
        return _divide("div", graph, graph.constant(1, x.dtype), integer_pow(graph, x, y=-y))
    if y < 2:
        return x if y else graph.constant(1, x.dtype)
    rest = integer_pow(graph, graph.apply("mul", x, x), y=y // 2)
    return graph.apply("mul", x, rest) if y % 2 else rest


def _sign(graph: Graph, x: Node) -> Node:
    low = graph.apply("select", graph.apply("lt", x, 0), -1, x)
    return graph.apply("select", graph.apply("gt", x, 0), 1, low)


def _select_n(graph: Graph, which: Node, *cases: Node) -> Node:
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = which if which.dtype == BOOL else graph.apply("ge", which, k)
        result = graph.apply("select", chosen, case, result)
    return result


def _in_total_order(op: str, graph: Graph, *args: Node) -> Node:
    """Compare as a sort does: -NaN < -inf < -0 < 0 < inf < NaN."""

    def key(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = graph.apply("bitcast", x, dtype=np.dtype(f"i{x.dtype.itemsize}"))
        flipped = graph.apply("xor", bits, np.iinfo(bits.dtype).max)
        return graph.apply("select", graph.apply("lt", bits, 0), flipped, bits)

    return graph.apply(op, *map(key, args))


def _next_after(graph: Graph, x: Node, goal: Node) -> Node:
    apply, whole = graph.apply, np.dtype(f"i{x.dtype.itemsize}")
    is_outward = apply("eq", apply("lt", x, goal), apply("gt", x, 0))
    change = apply("select", is_outward, 1, graph.constant(-1, whole))
    found = apply("bitcast", apply("add", apply("bitcast", x, dtype=whole), change), dtype=x.dtype)
    least = graph.constant(np.finfo(x.dtype).smallest_subnormal, x.dtype)
    from_zero = apply("select", apply("lt", goal, 0), apply("neg", least), least)
    found = apply(
        "select", apply("eq", x, goal), goal, apply("select", apply("eq", x, 0), from_zero, found)
    )
    is_nan = apply("or", apply("ne", x, x), apply("ne", goal, goal))
    return apply("select", is_nan, np.nan, found)


def _polynomial(graph: Graph, x: Node, *coefficients: Node, **_: Any) -> Node:
    """Horner's scheme. The constant term comes first."""
    return functools.reduce(
        lambda rest, c: graph.apply("add", graph.apply("mul", rest, x), c), coefficients[::-1]
    )


def _round(graph: Graph, x: Node, *, rounding_method: Any) -> Node:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return graph.apply("roundeven" if to_even else "round", x)


def _plain(op: str, graph: Graph, *args: Node, **_: Any) -> Node:
    return graph.apply(op, *args)


_PLAIN = *COMPARISONS, "add", "sub", "mul", "neg", "abs", "max", "min", "and", "or", "xor"
_SHIFTS = "shift_left", "shift_right_logical", "shift_right_arithmetic"
_SAME = "copy", "stop_gradient", "with_slope_of", "xla_metadata_value", "real", "conj"

ARITHMETIC: dict[str, Rule] = {
    **{op: functools.partial(_plain, op) for op in (*_PLAIN, "sqrt", "floor", "ceil")},
    **{op: functools.partial(_shift, op) for op in _SHIFTS},
    **{op: functools.partial(_divide, op) for op in ("div", "rem")},
    **{f"{op}_to": functools.partial(_in_total_order, op) for op in ("eq", "le", "lt")},
    **dict.fromkeys(_SAME, lambda graph, x, *others, **_: x),
    "add_any": functools.partial(_plain, "add"),
    "bitcast_convert_type": lambda g, x, new_dtype: g.apply("bitcast", x, dtype=new_dtype),
    "clamp": lambda g, low, x, high: g.apply("min", g.apply("max", x, low), high),
    "convert_element_type": converted,
    "integer_pow": integer_pow,
    "is_finite": lambda g, x: g.apply("lt", g.apply("abs", x), np.inf),
    "nextafter": _next_after,
    "not": lambda g, x: g.apply("xor", x, ~x.dtype.type(0)),
    "one_minus_square": lambda g, x: g.apply("mul", g.apply("add", 1, x), g.apply("sub", 1, x)),
    "polynomial": _polynomial,
    "round": _round,
    "rsqrt": lambda g, x, **_: g.apply("div", 1, g.apply("sqrt", x)),
    "select_n": _select_n,
    "sign": _sign,
    "square": functools.partial(integer_pow, y=2),
}
