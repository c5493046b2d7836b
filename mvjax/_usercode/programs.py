"""A function's trace as one flat list of operations, which can be read and run again."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from mvjax._usercode.sources import Line, caller, is_users


class Op(NamedTuple):
    """One primitive. Its inputs and outputs are numbered values."""

    primitive: Any
    params: dict[str, Any]
    inputs: list[int]
    outputs: list[int]
    traceback: Any

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def line(self) -> Line | None:
        """Where the user wrote it. None if the engine did."""
        frames = self.traceback.frames if self.traceback else ()
        return caller(Line(f.file_name, f.line_num, f.function_name) for f in frames)

    def apply(self, *values: Any) -> list[Any]:
        out = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return list(out) if self.primitive.multiple_results else [out]


@dataclasses.dataclass
class Program:
    """`types` has each value's shape and dtype. The `constants` may be an outer trace's."""

    types: list[Any] = dataclasses.field(default_factory=list)
    constants: dict[int, Any] = dataclasses.field(default_factory=dict)
    arguments: list[int] = dataclasses.field(default_factory=list)
    ops: list[Op] = dataclasses.field(default_factory=list)
    results: list[int] = dataclasses.field(default_factory=list)
    structure: Any = None  # Of the results.
    nested: bool = False  # Whether JAX traced a function of the user's apart, and may cache that.

    @classmethod
    def of(cls, f: Callable[..., Any], *args: Any) -> "Program":
        closed, shapes = jax.make_jaxpr(f, return_shape=True)(*args)
        return dataclasses.replace(cls.read(closed), structure=jax.tree.structure(shapes))

    @classmethod
    def read(cls, jaxpr: Any) -> "Program":
        program = cls()
        program.arguments = [program._new(v) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
        program.results = program._add(jaxpr, program.arguments, None)
        return program

    def run(self, arguments: list[Any], apply: Callable[..., list[Any]] = Op.apply) -> list[Any]:
        """The results, where `apply(op, *operands)` does each operation."""
        values = self.constants | dict(zip(self.arguments, arguments, strict=True))
        for op in self.ops:
            values.update(zip(op.outputs, apply(op, *(values[v] for v in op.inputs)), strict=True))
        return [values[v] for v in self.results]

    def is_float(self, value: int) -> bool:
        return bool(jnp.issubdtype(self.types[value].dtype, jnp.floating))

    def makers(self) -> dict[int, Op]:
        return {value: op for op in self.ops for value in op.outputs}

    def constants_among(self, arrays: list[Any]) -> list[int]:
        return [v for v, constant in self.constants.items() if any(constant is a for a in arrays)]

    def downstream(self, values: Iterable[int]) -> set[int]:
        """These values, and all that are computed from them."""
        reached = set(values)
        for op in self.ops:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def upstream(self, passes: Callable[[Op], bool] = lambda op: True) -> set[int]:
        """The values that reach a result through operations that `passes` accepts."""
        reached = set(self.results)
        for op in reversed(self.ops):
            if not reached.isdisjoint(op.outputs) and passes(op):
                reached.update(op.inputs)
        return reached

    def _new(self, variable: Any) -> int:
        self.types.append(variable.aval)
        return len(self.types) - 1

    def _constant(self, variable: Any, value: Any) -> int:
        self.constants[number := self._new(variable)] = value
        return number

    def _add(self, closed: Any, inputs: list[int], site: Any) -> list[int]:
        """Append a jaxpr. If it is a library's, its operations count as written at `site`."""
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        values = getattr(closed, "consts", [None] * len(jaxpr.constvars))
        numbers |= {v: self._constant(v, c) for v, c in zip(jaxpr.constvars, values, strict=True)}

        def read(atoms: Any) -> list[int]:
            return [
                self._constant(a, a.val) if isinstance(a, Literal) else numbers[a] for a in atoms
            ]

        for equation in jaxpr.eqns:
            own = any(map(_holds_user_code, jaxprs_in_params(equation.params)))
            operands, where = read(equation.invars), site or equation.source_info.traceback
            self.nested |= own
            if equation.primitive.name == "jit":
                outputs = self._add(equation.params["jaxpr"], operands, None if own else where)
            else:
                outputs = [self._new(v) for v in equation.outvars]
                self.ops.append(Op(equation.primitive, equation.params, operands, outputs, where))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)


def _holds_user_code(jaxpr: Any) -> bool:
    if is_users((jaxpr.debug_info.func_src_info or "").partition(" at ")[2]):
        return True
    return any(any(map(_holds_user_code, jaxprs_in_params(e.params))) for e in jaxpr.eqns)
