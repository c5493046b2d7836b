"""Find an index that is out of range. JAX would use the nearest entry, or none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import GatherScatterMode

from mvjax._usercode.programs import Op, Program

_SLICING = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # Where their indices begin.


class _Access(NamedTuple):
    """One indexed axis. The starts are a value of the program, or a `column` of one."""

    op: Op
    value: int
    column: int | None
    size: int
    length: int

    def starts(self, values: "_Values") -> Any:
        found = values[self.value]
        return found if self.column is None else found[..., self.column]

    def outside(self, starts: Any) -> Any:
        return (starts < 0) | (starts > self.length - self.size)


def check_indices(program: Program) -> list[str]:
    """Raise if a fixed index spoils a result. Return warnings where a mask may undo it."""
    bare, varying, values, doubts = _bare(program), _varying(program), _Values(program), []
    for access in _accesses(program, program.upstream()):
        if access.value in varying:
            continue
        with jax.core.eval_context():
            starts = np.asarray(access.starts(values))
        if not (outside := access.outside(starts)).any():
            continue
        message = _message(access, int(starts[outside].flat[0]))
        is_bare = not bare.isdisjoint(access.op.outputs)
        if is_bare and starts.size == access.size == 1:
            raise IndexError(message)
        doubts += [message] * is_bare
    return doubts


def has_varying_index(program: Program) -> bool:
    """Whether an index depends on the arguments, so that only a run can show it out of range."""
    varying = _varying(program)
    return any(access.value in varying for access in _accesses(program, _bare(program)))


def strays(program: Program) -> Array:
    """Whether an index of a program without arguments is out of range, and no mask undoes it."""
    values = _Values(program)
    found = [a.outside(a.starts(values)).any() for a in _accesses(program, _bare(program))]
    return jnp.array([False, *found]).any()


def _message(access: _Access, start: int) -> str:
    index = start - access.length if start < 0 else start + access.size - 1
    line, reads = access.op.line, access.op.name in {"dynamic_slice", "gather"}
    instead = "use the nearest entry" if reads else "drop it"
    return (
        f"{line and line.function} {'reads' if reads else 'writes'} index {index} of an axis of "
        f"length {access.length}, on {line}. JAX would {instead}. "
        "Correct the index, or check the shape of x0."
    )


def _bare(program: Program) -> set[int]:
    return program.upstream(lambda op: op.name != "select_n")


def _varying(program: Program) -> set[int]:
    traced = [v for v, c in program.constants.items() if isinstance(c, jax.core.Tracer)]
    return program.downstream([*program.arguments, *traced])


def _accesses(program: Program, wanted: set[int]) -> Iterator[_Access]:
    """Those that the user wrote, unless they ask for a `mode`."""
    for op in program.ops:
        reads = op.name == "gather"
        indexes = reads or op.name in _SLICING or op.name.startswith("scatter")
        if not indexes or wanted.isdisjoint(op.outputs) or not op.line:
            continue
        shape = program.types[op.inputs[0]].shape
        if op.name in _SLICING:
            sizes = op.params.get("slice_sizes") or program.types[op.inputs[1]].shape
            for value, *axis in zip(op.inputs[_SLICING[op.name] :], sizes, shape, strict=True):
                yield _Access(op, value, None, *axis)
        elif op.params["mode"] not in {
            GatherScatterMode.CLIP,
            reads and GatherScatterMode.FILL_OR_DROP,
        }:
            numbers = op.params["dimension_numbers"]
            axes = numbers.start_index_map if reads else numbers.scatter_dims_to_operand_dims
            for k, at in enumerate(axes):
                size = op.params["slice_sizes"][at] if reads else 1
                yield _Access(op, op.inputs[1], k, size, shape[at])


class _Values:
    """Each is worked out when it is asked for."""

    def __init__(self, program: Program) -> None:
        self.known, self.ops = dict(program.constants), program.ops

    def __getitem__(self, value: int) -> Any:
        needed, ops = {value}, []
        for op in reversed(self.ops):
            if any(v in needed and v not in self.known for v in op.outputs):
                needed.update(op.inputs)
                ops.append(op)
        for op in reversed(ops):
            results = op.apply(*(self.known[v] for v in op.inputs))
            self.known.update(zip(op.outputs, results, strict=True))
        return jnp.asarray(self.known[value])
