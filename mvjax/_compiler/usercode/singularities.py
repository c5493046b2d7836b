"""Keep derivatives finite where a function is finite but one of its steps is singular.

√max(x, 0) has the slope ∞ × 0 below 0, and where(x > 0, log(x), 0) has 0 × NaN. Here a root of the
state has the slope 0 at 0, and a branch that is not taken has none. No value changes.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.autodiff import tangent_only
from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr import Eqn, FlatJaxpr

_ROOTS = {"sqrt", "cbrt", "pow"}
_PARTIAL = _ROOTS | {"acos", "asin", "atanh", "div", "exp", "expm1", "log", "log1p", "rsqrt"}
_HARMLESS = 0.5  # Each of these functions is smooth here.


class Singularities:
    """The singular equations of a jaxpr without arguments, whose constants include `state`.

    `roots` are the roots of the state, and `masked` the partial functions whose results reach the
    output only through a `where`. A root of parameters alone is left as it is: at 0, its slope
    really is infinite.
    """

    def __init__(self, jaxpr: FlatJaxpr, state: list[Any]) -> None:
        self.jaxpr, moving = jaxpr, jaxpr.downstream(jaxpr.constants_among(state))
        bare = jaxpr.upstream(lambda eqn: eqn.name != "select_n" and self._gives_floats(eqn))
        eqns = [eqn for eqn in jaxpr.eqns if self._is_singular(eqn) and eqn.line]
        self.roots = {
            eqn.outputs[0] for eqn in eqns if eqn.name in _ROOTS and eqn.inputs[0] in moving
        }
        self.masked = {eqn.outputs[0] for eqn in eqns} & jaxpr.upstream() - bare

    def __bool__(self) -> bool:
        return bool(self.roots or self.masked)

    def evaluate(self) -> PyTree:
        """The function's result, with its derivative taken from a second copy that avoids NaN."""
        jaxpr = self.jaxpr
        safe: dict[int, Array] = {}  # The second copy of each value that follows a masked equation.

        def apply_both(eqn: Eqn, *operands: Array) -> list[Array]:
            apply = self._flat_at_zero if self.roots.intersection(eqn.outputs) else Eqn.apply
            results = apply(eqn, *operands)
            inputs = {v: safe.get(v, a) for v, a in zip(eqn.inputs, operands, strict=True)}
            if self.masked.intersection(eqn.outputs):
                fine = jnp.isfinite(results[0])
                harmless = (self._replaced(v, inputs[v], fine) for v in eqn.inputs)
                safe[eqn.outputs[0]] = jnp.where(fine, apply(eqn, *harmless)[0], 0)
            elif any(v in safe for v in eqn.inputs) and self._gives_floats(eqn):
                copies = apply(eqn, *(inputs[v] for v in eqn.inputs))
                safe.update(zip(eqn.outputs, copies, strict=True))
            return results

        return jaxpr.structure.unflatten(
            lax.stop_gradient(value) + tangent_only(safe[v])
            if v in safe and jaxpr.is_float(v)
            else jnp.asarray(value)
            for v, value in zip(jaxpr.results, jaxpr.run([], apply_both), strict=True)
        )

    def _gives_floats(self, eqn: Eqn) -> bool:
        return any(map(self.jaxpr.is_float, eqn.outputs))

    def _is_singular(self, eqn: Eqn) -> bool:
        if eqn.name == "integer_pow":
            return eqn.params["y"] < 0
        if eqn.name not in _PARTIAL or not self._gives_floats(eqn):
            return False
        last = self.jaxpr.constants.get(eqn.inputs[-1])
        if last is None or is_traced(last) or jnp.ndim(last):
            return True
        return eqn.name == "pow" and (last < 0 or last % 1 != 0)

    def _replaced(self, value: int, operand: Any, fine: Array) -> Any:
        is_fixed = not is_traced(self.jaxpr.constants.get(value, operand))
        if is_fixed or not self.jaxpr.is_float(value):
            return operand
        return jnp.where(fine, operand, _HARMLESS)

    @staticmethod
    def _flat_at_zero(eqn: Eqn, base: Any, *exponent: Any) -> list[Array]:
        flat = base == 0
        for power in exponent:
            flat &= (power > 0) & (power != 1)
        return [jnp.where(flat, 0, eqn.apply(jnp.where(flat, 1, base), *exponent)[0])]
