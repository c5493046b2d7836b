"""Keep derivatives finite where a function is finite but one of its steps is not.

JAX's chain rule gives ∞ × 0 for √max(x, 0) below 0, for where(x > 0, log(x), 0), and for
1 / (1 + exp(x)) once the exponential overflows. Here a root of the state has the slope 0 at 0, and
a step whose value is not finite counts as a constant. No value changes.

The slopes come from a second copy of the steps concerned. It equals the first wherever that is
finite, and holds a finite stand-in elsewhere. Without a derivative it is never computed.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr import (
    ADDING,
    ELEMENTWISE,
    MOVING,
    MULTIPLYING,
    REARRANGING,
    Eqn,
    FlatJaxpr,
    with_slope_of,
)

_ROOTS = {"sqrt", "cbrt", "pow"}
_EXPONENTIALS = {"cosh", "exp", "exp2", "expm1", "sinh"}
_PARTIAL = {"acos", "acosh", "asin", "atanh", "div", "erf_inv", "lgamma", "log", "log1p", "log2"}
_PARTIAL |= {"rsqrt", *_ROOTS, *_EXPONENTIALS}
# These can turn a huge last operand into a result that no longer depends on it.
_SATURATING = {"atan", "div", "erf", "erfc", "exp", "expm1", "logistic", "tanh"}
# Where an operand of these is not finite, the result either is not finite or does not use it.
_PROPAGATING = ADDING | MOVING | MULTIPLYING | REARRANGING | {"scatter-add", "select_n"}
# An exponential's tangent overflows before its value does, by the rate of its argument.
_HEADROOM = 2.0**24


class Singularities:
    """The singular equations of a jaxpr without arguments, whose constants include `state`.

    Attributes:
        roots: The roots of the state. One of parameters alone is left as it is: at 0, its slope
            really is infinite.
        hidden: The values that may not be finite although the results are. They are those of
            partial functions behind a `where`, and of exponentials that saturate.
        exposed: The values that reach a result with no `where` and no saturation in the way.
        used: The values whose slopes reach a result.
        grown: The values that follow from an exponential.
        magnified: The values that go into a logarithm, a denominator or the like.
    """

    def __init__(self, jaxpr: FlatJaxpr, state: list[Any]) -> None:
        self.jaxpr, moving = jaxpr, jaxpr.downstream(jaxpr.constants_among(state))
        singular = {eqn.outputs[0]: eqn for eqn in jaxpr.eqns if self._is_singular(eqn)}
        growing = {v for v, eqn in singular.items() if self._is_exponential(eqn)}
        self.roots = {v for v, e in singular.items() if e.name in _ROOTS and e.inputs[0] in moving}
        self.used, self.grown = self._reaching(lambda eqn: []), jaxpr.downstream(growing)
        poles = [v for e in singular.values() for v in _bounded_inputs(e) or e.inputs]
        self.magnified = {v for eqn in jaxpr.backward_slice(poles) for v in eqn.outputs}
        unmasked = self._reaching(_masked_inputs)
        self.exposed = self._reaching(lambda eqn: _masked_inputs(eqn) or _bounded_inputs(eqn))
        self.hidden = self.used & ((singular.keys() - unmasked) | (growing - self.exposed))

    def __bool__(self) -> bool:
        return bool(self.roots or self.hidden)

    def evaluate(self) -> PyTree:
        """The function's result."""
        copies: dict[int, Array] = {}

        def apply_both(eqn: Eqn, *operands: Array) -> list[Array]:
            results = self._apply(eqn, *operands)
            follows = self.hidden.intersection(eqn.outputs) or copies.keys() & eqn.inputs
            if not follows or eqn.has_effects or self.used.isdisjoint(eqn.outputs):
                return results
            for k, copy in enumerate(self._second_copy(eqn, operands, results, copies)):
                if self.jaxpr.is_float(v := eqn.outputs[k]) and v in self.exposed:
                    results[k] = with_slope_of(results[k], copy)
                elif self.jaxpr.is_float(v):
                    copies[v] = copy
            return results

        return self.jaxpr.structure.unflatten(map(jnp.asarray, self.jaxpr.run([], apply_both)))

    def _second_copy(
        self, eqn: Eqn, operands: Any, results: list[Array], copies: dict[int, Array]
    ) -> list[Array]:
        """An equation's results again, with no slope through anything that is not finite."""
        inputs = [*zip(eqn.inputs, operands, strict=True)]
        if eqn.name in _PROPAGATING:
            return eqn.apply(*(copies.get(v, operand) for v, operand in inputs))
        finite = [
            jnp.isfinite(result) if self.jaxpr.is_float(v) and v not in self.exposed else None
            for v, result in zip(eqn.outputs, results, strict=True)
        ]

        def guarded(v: int, operand: Array) -> Array:
            keep = finite[0] if eqn.name in ELEMENTWISE else None
            if v in copies:
                in_range = jnp.abs(operand) <= self._largest(eqn, v)
                keep = in_range if keep is None else keep & in_range
            if keep is None or not self.jaxpr.is_float(v) or self._is_fixed(v):
                return operand
            return jnp.where(keep, copies.get(v, operand), lax.stop_gradient(operand))

        again = self._apply(eqn, *(guarded(*each) for each in inputs))
        return [
            a if ok is None else jnp.where(ok, a, 0) for a, ok in zip(again, finite, strict=True)
        ]

    def _largest(self, eqn: Eqn, value: int) -> Any:
        """The size beyond which an operand counts as infinite.

        It is lower where the result is flat by then, and nothing later could magnify its slope.
        """
        info = jnp.finfo(self.jaxpr.types[value].dtype)
        is_alone = [v for v in eqn.inputs if v in self.grown] == [value] == eqn.inputs[-1:]
        is_flat = _saturates(eqn) and is_alone and self.magnified.isdisjoint(eqn.outputs)
        return info.max / info.dtype.type(_HEADROOM) if is_flat and info.bits > 16 else info.max

    def _apply(self, eqn: Eqn, *operands: Any) -> list[Array]:
        """`eqn.apply`, where a root of the state has the slope 0 at 0."""
        if self.roots.isdisjoint(eqn.outputs):
            return eqn.apply(*operands)
        base, *exponent = operands
        flat = base == 0
        for power in exponent:
            flat &= (power > 0) & (power % 1 != 0)
        return [jnp.where(flat, 0, eqn.apply(jnp.where(flat, 1, base), *exponent)[0])]

    def _reaching(self, blocked: Callable[[Eqn], list[int]]) -> set[int]:
        """The values whose slopes reach a result, if none passes an equation's `blocked` inputs."""

        def passing(eqn: Eqn) -> list[int]:
            inputs = eqn.inputs[: len(eqn.inputs) - len(blocked(eqn))]
            return [v for v in inputs if self.jaxpr.is_float(v, or_complex=True)]

        return self.jaxpr.upstream(passing)

    def _is_singular(self, eqn: Eqn) -> bool:
        """Whether the user wrote it, and finite operands can give it an infinite value or slope."""
        if eqn.name == "integer_pow":
            is_partial = eqn.params["y"] < 0
        elif eqn.name in _PARTIAL and self._is_fixed(eqn.inputs[-1]):
            last = self.jaxpr.constants[eqn.inputs[-1]]
            is_partial = jnp.ndim(last) or (eqn.name == "pow" and _is_partial_power(last))
        else:
            is_partial = eqn.name in _PARTIAL
        return bool(is_partial and self.jaxpr.is_float(eqn.outputs[0]) and eqn.line)

    def _is_exponential(self, eqn: Eqn) -> bool:
        return eqn.name in _EXPONENTIALS or (eqn.name == "pow" and self._is_fixed(eqn.inputs[0]))

    def _is_fixed(self, value: int) -> bool:
        return value in self.jaxpr.constants and not is_traced(self.jaxpr.constants[value])


def _is_partial_power(power: Any) -> bool:
    return not jnp.iscomplexobj(power) and (power < 0 or power % 1 != 0)


def _saturates(eqn: Eqn) -> bool:
    return eqn.name in _SATURATING or (eqn.name == "integer_pow" and eqn.params["y"] < 0)


def _masked_inputs(eqn: Eqn) -> list[int]:
    return eqn.inputs if eqn.name == "select_n" else []


def _bounded_inputs(eqn: Eqn) -> list[int]:
    """The last inputs, which may be infinite while the result is finite."""
    if eqn.name in {"clamp", "max", "min", "pow", "rsqrt"}:
        return eqn.inputs
    return eqn.inputs[-1:] if _saturates(eqn) else []
