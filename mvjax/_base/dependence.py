"""Read from a function's trace how its result depends on one argument.

The answers are conservative: whatever is not recognised counts as nonlinear. They are used
only to skip work, such as the quadrature of a jump that is linear in its mark.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal


class Dependence(enum.IntEnum):
    NONE = 0
    LINEAR = 1
    AFFINE = 2
    NONLINEAR = 3


REARRANGING = {
    "broadcast_in_dim",
    "copy",
    "neg",
    "reduce_sum",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "transpose",
}
ADDING = {"add", "concatenate", "stack", "sub"}
MULTIPLYING = {"dot_general", "mul"}


def dependence(f: Callable[[Any], Any], argument: Any) -> Dependence:
    """How `f(argument)` depends on the arrays in `argument`."""
    jaxpr = jax.make_jaxpr(f)(argument).jaxpr
    return _sum_of(_walk(jaxpr, [Dependence.LINEAR] * len(jaxpr.invars)))


def _walk(jaxpr: Any, inputs: list[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Dependence]:
        none = Dependence.NONE
        return [none if isinstance(v, Literal) else known.get(v, none) for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name in {"jit", "pjit"}:
            results = _walk(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[Dependence]) -> Dependence:
    name = equation.primitive.name
    if not any(operands):
        return Dependence.NONE
    if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
        return operands[0]
    if name in ADDING:
        return _sum_of(operands)
    if name in MULTIPLYING and not all(operands):
        return max(operands)
    if name in REARRANGING | {"div", "dynamic_slice"} and not any(operands[1:]):
        return operands[0]
    return Dependence.NONLINEAR


def _sum_of(terms: list[Dependence]) -> Dependence:
    if any(terms) and not all(terms):
        return max(*terms, Dependence.AFFINE)
    return max(terms, default=Dependence.NONE)
