"""Read from a function's trace how its result depends on one argument.

The answers are conservative: whatever is not recognised counts as nonlinear. They are used
only to skip work, such as the quadrature of a jump that is linear in its mark.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr
from mvjax._compiler.jaxpr.operations import UNKNOWN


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
    "split",
    "squeeze",
    "transpose",
    "unstack",
}
ADDING = {"add", "add_any", "concatenate", "stack", "sub"}
MULTIPLYING = {"dot_general", "mul"}


def dependence(f: Callable[[Any], Any], argument: Any) -> Dependence:
    """How `f(argument)` depends on the arrays in `argument`."""
    return dependence_of(FlatJaxpr.of(f, argument))


def dependence_of(jaxpr: FlatJaxpr) -> Dependence:
    """How a jaxpr's results depend on its arguments."""
    known = dict.fromkeys(jaxpr.arguments, Dependence.LINEAR)

    def read(values: list[int]) -> list[Dependence]:
        return [known.get(value, Dependence.NONE) for value in values]

    for eqn in jaxpr.eqns:
        inputs = [v for v in eqn.inputs if eqn.name not in ADDING or not _is_zeros(jaxpr, v)]
        known |= dict.fromkeys(eqn.outputs, _apply(eqn, read(inputs)))
    return _sum_of(read(jaxpr.results))


def _is_zeros(jaxpr: FlatJaxpr, value: int) -> bool:
    constant = jaxpr.constants.get(value, 1)
    return not is_traced(constant) and not np.asarray(constant).any()


def is_always_zero(f: Callable[[], Any]) -> bool:
    """Whether `f()` is 0, and depends on no traced value that it closes over."""
    jaxpr = FlatJaxpr.of(f)
    traced = [v for v, constant in jaxpr.constants.items() if is_traced(constant)]
    if not jaxpr.downstream(traced).isdisjoint(jaxpr.results):
        return False
    with jax.core.eval_context():
        return not any(map(np.any, jaxpr.compute(jaxpr.results, {})))


def is_sum_of_two(jaxpr: FlatJaxpr, value: int, first: set[int], second: set[int]) -> bool:
    """Whether a value is f(a) + g(b), where `first` and `second` are all that depend on a and b."""
    both, either = first & second, first | second
    for eqn in jaxpr.backward_slice([value]):
        kinds = [Dependence.LINEAR if v in either else Dependence.NONE for v in eqn.inputs]
        if not both.isdisjoint(eqn.outputs) and _apply(eqn, kinds) == Dependence.NONLINEAR:
            return False
    return True


def parts_in_first_argument(jaxpr: FlatJaxpr) -> list[int]:
    """The values through which the first argument reaches the results, before it meets any other.

    What a callback or an unknown primitive returns counts as another argument.
    """
    opaque = [
        v
        for eqn in jaxpr.eqns
        if eqn.name == UNKNOWN or "callback" in eqn.name
        for v in eqn.outputs
    ]
    mixed = jaxpr.downstream([*jaxpr.arguments[1:], *opaque])
    alone = jaxpr.downstream(jaxpr.arguments[:1]) - mixed
    eqns = [eqn for eqn in jaxpr.backward_slice(jaxpr.results) if not mixed.isdisjoint(eqn.outputs)]
    read = {*jaxpr.results, *(v for eqn in eqns for v in eqn.inputs)}
    return sorted(v for v in alone & read if jaxpr.is_array(v))


def _apply(eqn: Eqn, operands: list[Dependence]) -> Dependence:
    name = eqn.name
    if not any(operands):
        return Dependence.NONE
    if name == "with_slope_of":
        return operands[0]
    if name == "convert_element_type" and eqn.params["new_dtype"].kind == "f":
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
