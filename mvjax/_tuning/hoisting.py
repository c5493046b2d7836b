"""A scan whose turns do only what must wait for the turn before.

On a GPU, XLA moves nothing out of a loop, and may launch a kernel for a single square root.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from mvjax._base.checks import is_traced
from mvjax._tuning.short_loops import apply_written_out
from mvjax._usercode.programs import Op, Program


def lean_scan(
    body: Callable[[Any, Any], Any], init: Any, rows: Any, small: int, unroll: int
) -> Any:
    """`lax.scan`, but values of up to `small` entries that ignore the carry are computed first.

    Short loops inside a turn are written out. Reverse mode keeps only each turn's carry.
    """
    program = Program.of(body, init, jax.tree.map(lambda a: a[0], rows))
    count = len(jax.tree.leaves(init))
    carry, row = program.arguments[:count], program.arguments[count:]
    late = program.downstream(
        [*carry, *(v for op in program.ops if _calls_back(op) for v in op.outputs)]
    )
    varying = program.downstream(row)
    unknown = [v for v, constant in program.constants.items() if is_traced(constant)]
    unknown += [op.outputs[0] for op in program.ops if op.name == "axis_index"]
    early = {
        v for v in program.downstream([*row, *unknown]) - late if program.types[v].size <= small
    }
    # Integers, of which the cipher has many for each replica, must be smaller still.
    bulky = {v for v in early & varying if 16 * program.types[v].size > small}
    early = early - {v for v in bulky if not program.is_float(v)} | set(row)

    ops, needed = _needed(program, program.results, early, keeps=_calls_back)
    each, once = sorted(needed & early & varying), sorted(needed & early - varying)
    fixed = _part(program, [], once)()
    stacked = jax.vmap(_part(program, row, each))(*jax.tree.leaves(rows))
    rest = dataclasses.replace(program, arguments=[*carry, *each, *once], ops=ops)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: Any, row: list[Any]) -> Any:
        given = [*jax.tree.leaves(carry), *row, *fixed]
        return program.structure.unflatten(rest.run(given, apply_written_out))

    return lax.scan(turn, init, stacked, length=len(jax.tree.leaves(rows)[0]), unroll=unroll)


def _calls_back(op: Op) -> bool:
    return not op.outputs or "callback" in op.name


def _needed(
    program: Program, results: list[int], given: set[int], keeps: Callable[[Op], bool]
) -> tuple[list[Op], set[int]]:
    """The operations that lead from the `given` values to the results, and what they read."""
    ops, needed = [], set(results)
    for op in reversed(program.ops):
        if keeps(op) or needed.intersection(op.outputs) - given:
            ops.append(op)
            needed.update(op.inputs)
    return ops[::-1], needed


def _part(program: Program, arguments: list[int], results: list[int]) -> Callable[..., Any]:
    ops, _ = _needed(program, results, set(), keeps=lambda op: False)
    part = dataclasses.replace(program, arguments=arguments, ops=ops, results=results)
    return lambda *values: part.run([*values], apply_written_out)
