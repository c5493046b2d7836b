"""Find an index that is out of range in every step. JAX would use the nearest entry, or none."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from mvjax._usercode.programs import Op, Program

_SLICING = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # Where their indices begin.
_FIX = "JAX would go on with {}. Correct the index, or check the shape of x0."


def check_indices(program: Program) -> list[str]:
    """Raise if such an index spoils a result. Return warnings where a mask may undo it."""
    live, bare = program.upstream(), program.upstream(lambda op: op.name != "select_n")
    varying = [v for v, c in program.constants.items() if isinstance(c, jax.core.Tracer)]
    known, doubts = _Known(program, program.downstream([*program.arguments, *varying])), []
    for op in program.ops:
        if live.isdisjoint(op.outputs):
            continue
        for starts, last, length in _indices(op, program, known):
            outside = (starts < 0) | (starts > last)
            if not outside.any() or not (line := op.line):
                continue
            start = int(starts[outside].flat[0])
            index = start - length if start < 0 else start + length - last - 1
            reads = op.name in {"dynamic_slice", "gather"}
            message = (
                f"{line.function} {'reads' if reads else 'writes'} index {index} of an axis of "
                f"length {length}, on {line}. {_FIX.format('another entry' if reads else 'none')}"
            )
            if starts.size == 1 and length - last == 1 and not bare.isdisjoint(op.outputs):
                raise IndexError(message)
            doubts += [message] * (starts.size == 1 or not bare.isdisjoint(op.outputs))
    return doubts


def _indices(op: Op, program: Program, known: "_Known") -> Iterator[tuple[np.ndarray, int, int]]:
    """For each indexed axis: the starts, the last valid one, and the axis' length."""
    if op.name in _SLICING:
        shape = program.types[op.inputs[0]].shape
        sizes = op.params.get("slice_sizes") or program.types[op.inputs[1]].shape
        for value, length, size in zip(op.inputs[_SLICING[op.name] :], shape, sizes, strict=True):
            if (start := known[value]) is not None:
                yield start, length - size, length
    elif op.name == "gather" or op.name.startswith("scatter"):
        reads, shape = op.name == "gather", program.types[op.inputs[0]].shape
        asked = {GatherScatterMode.CLIP, *[GatherScatterMode.FILL_OR_DROP] * reads}
        if op.params["mode"] not in asked and (starts := known[op.inputs[1]]) is not None:
            numbers = op.params["dimension_numbers"]
            axes = numbers.start_index_map if reads else numbers.scatter_dims_to_operand_dims
            for k, axis in enumerate(axes):
                size = op.params["slice_sizes"][axis] if reads else 1
                yield starts[..., k], shape[axis] - size, shape[axis]


class _Known:
    """The values that no argument affects, each worked out when it is asked for."""

    def __init__(self, program: Program, varying: set[int]) -> None:
        self.varying, self.values = varying, dict(program.constants)
        self.makers = program.makers()

    def __getitem__(self, value: int) -> np.ndarray | None:
        if value in self.varying:
            return None
        with jax.core.eval_context():
            return np.asarray(self._evaluate(value))

    def _evaluate(self, value: int) -> Any:
        if value not in self.values:
            op = self.makers[value]
            results = op.apply(*map(self._evaluate, op.inputs))
            self.values.update(zip(op.outputs, results, strict=True))
        return self.values[value]
