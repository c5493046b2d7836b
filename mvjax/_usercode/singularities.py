"""Keep derivatives finite where a function is finite but one of its steps is singular.

√max(x, 0) has the slope ∞ × 0 below 0, and where(x > 0, log(x), 0) has 0 × NaN. Here a root of the
state has the slope 0 at 0, and a branch that is not taken has none. No value changes.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._base.tangents import tangent_only
from mvjax._usercode.programs import Op, Program

_ROOTS = {"sqrt", "cbrt", "pow"}
_PARTIAL = _ROOTS | {"acos", "asin", "atanh", "div", "exp", "expm1", "log", "log1p", "rsqrt"}
_HARMLESS = 0.5  # All of those are smooth here.


class Singularities:
    """Those of a program without arguments, whose constants include the leaves of the `state`.

    A root of parameters alone is left as it is: at 0, its slope really is infinite.
    """

    def __init__(self, program: Program, state: list[Any]) -> None:
        self.program, moving = program, program.downstream(program.constants_among(state))
        bare = program.upstream(lambda op: op.name != "select_n" and self._gives_floats(op))
        ops = [op for op in program.ops if self._is_singular(op) and op.line]
        self.roots = {op.outputs[0] for op in ops if op.name in _ROOTS and op.inputs[0] in moving}
        self.masked = {op.outputs[0] for op in ops} & program.upstream() - bare

    def __bool__(self) -> bool:
        return bool(self.roots or self.masked)

    def evaluate(self) -> Any:
        """The program's result. Its derivative comes from a second pass that avoids NaN."""
        program, values = self.program, dict(self.program.constants)
        safe: dict[int, Any] = {}
        for op in program.ops:
            apply = self._flat_at_zero if self.roots.intersection(op.outputs) else Op.apply
            results = apply(op, *(values[v] for v in op.inputs))
            values.update(zip(op.outputs, results, strict=True))
            operands = [safe.get(v, values[v]) for v in op.inputs]
            if self.masked.intersection(op.outputs):
                fine = jnp.isfinite(results[0])
                operands = [
                    self._replaced(v, a, fine) for v, a in zip(op.inputs, operands, strict=True)
                ]
                safe[op.outputs[0]] = jnp.where(fine, apply(op, *operands)[0], 0)
            elif any(v in safe for v in op.inputs) and self._gives_floats(op):
                safe.update(zip(op.outputs, apply(op, *operands), strict=True))
        return program.structure.unflatten(
            lax.stop_gradient(values[v]) + tangent_only(safe[v])
            if v in safe and program.is_float(v)
            else jnp.asarray(values[v])
            for v in program.results
        )

    def _gives_floats(self, op: Op) -> bool:
        return any(map(self.program.is_float, op.outputs))

    def _is_singular(self, op: Op) -> bool:
        if op.name == "integer_pow":
            return op.params["y"] < 0
        if op.name not in _PARTIAL or not self._gives_floats(op):
            return False
        last = self.program.constants.get(op.inputs[-1])
        if last is None or is_traced(last) or jnp.ndim(last):
            return True
        return op.name == "pow" and (last < 0 or last % 1 != 0)

    def _replaced(self, value: int, operand: Any, fine: Array) -> Any:
        is_fixed = not is_traced(self.program.constants.get(value, operand))
        if is_fixed or not self.program.is_float(value):
            return operand
        return jnp.where(fine, operand, _HARMLESS)

    @staticmethod
    def _flat_at_zero(op: Op, base: Any, *exponent: Any) -> list[Array]:
        flat = base == 0
        for power in exponent:
            flat &= (power > 0) & (power != 1)
        return [jnp.where(flat, 0, op.apply(jnp.where(flat, 1, base), *exponent)[0])]
