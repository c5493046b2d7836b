"""Read from a function's trace how its result depends on one argument.

The answers are conservative: whatever is not recognised counts as nonlinear. They are used
only to skip work, such as the quadrature of a jump that is linear in its mark.
"""

import enum
from collections.abc import Callable
from typing import Any

from mvjax._usercode.programs import Op, Program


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
    return dependence_of(Program.of(f, argument))


def dependence_of(program: Program) -> Dependence:
    """How a program's results depend on its arguments."""
    known = dict.fromkeys(program.arguments, Dependence.LINEAR)

    def read(values: list[int]) -> list[Dependence]:
        return [known.get(value, Dependence.NONE) for value in values]

    for op in program.ops:
        known |= dict.fromkeys(op.outputs, _apply(op, read(op.inputs)))
    return _sum_of(read(program.results))


def _apply(op: Op, operands: list[Dependence]) -> Dependence:
    name = op.name
    if not any(operands):
        return Dependence.NONE
    if name == "convert_element_type" and op.params["new_dtype"].kind == "f":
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
