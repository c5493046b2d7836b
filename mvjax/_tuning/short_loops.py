"""Write out a short loop of light turns, such as the search in `jnp.interp`.

A GPU launches kernels for each turn of a loop. Written out, the turns can share one.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import jaxprs_in_params

from mvjax._usercode.programs import Op, Program

_MOST_OPERATIONS = 2048  # In all turns together. More would be slow to compile.
_OWN_KERNEL = "reduce", "dot_general", "cum", "arg"


def written_out(f: Callable[..., Any], *arrays: Any) -> Any:
    """`f(*arrays)`, with no short loops."""
    program = Program.of(f, *arrays)
    return program.structure.unflatten(program.run([*arrays], apply_written_out))


def apply_written_out(op: Op, *values: Any) -> list[Any]:
    """`op.apply`, with no loop if it is a short one."""
    if type(op.params.get("_prim")).__name__ == "SearchSorted":  # Newer JAX hides its loop.
        return [written_out(op.params["_prim"].expand, *values)]
    if op.name == "scan" and _is_short(op):
        op = op._replace(params=op.params | {"unroll": max(op.params["length"], 1)})
    return op.apply(*values)


def _is_short(loop: Op) -> bool:
    turn = Program.read(loop.params["jaxpr"]).ops
    return loop.params["length"] * len(turn) <= _MOST_OPERATIONS and all(map(_is_light, turn))


def _is_light(op: Op) -> bool:
    return not (op.name.startswith(_OWN_KERNEL) or any(jaxprs_in_params(op.params)))
