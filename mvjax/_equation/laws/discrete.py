"""Laws on finitely many points."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import check_real, is_traced
from mvjax._base.numerics import array_namespace
from mvjax._equation.laws.law import BuiltInLaw
from mvjax._equation.laws.rules import Rule


def _integers_field() -> Any:
    """Whether a law was given integers. As the start of a named leaf it then makes that one too."""
    return eqx.field(static=True, default=False, kw_only=True, repr=False)


def _are_integers(values: Any) -> bool:
    return array_namespace(values).asarray(values).dtype.kind in "iub"


class PointMass(BuiltInLaw):
    """All mass at `value`."""

    value: Any
    _integers: bool = _integers_field()

    def __init__(self, value: Any = 0.0) -> None:
        self.value = check_real("PointMass's value", value)
        self._integers = _are_integers(value)

    def _invert(self, upper: Array, p: Array) -> Array:
        return self.value + jnp.zeros_like(p)

    def mean(self) -> Any:
        """The expected value."""
        return self.value

    def quadrature(self) -> tuple[Any, Any]:
        """The point itself."""
        return self._fine_rule(1)[:2]

    def _fine_rule(self, count: int) -> Rule:
        return Rule(array_namespace(self.value).asarray(self.value)[None], np.ones(1))


class Discrete(BuiltInLaw):
    """`values[k]`, a number or an array, with a probability proportional to `weights[k]`."""

    values: Any
    weights: Any
    _integers: bool = _integers_field()

    def __init__(self, values: Any, weights: Any = None) -> None:
        self.values = check_real("Discrete's values", values)
        shape = jnp.shape(self.values)
        self._integers = _are_integers(values)
        if not shape or 0 in shape:
            raise ValueError(f"Discrete's values have shape {shape}. Pass (K, ...), K ≥ 1.")
        weights = np.ones(shape[0]) if weights is None else weights
        self.weights = check_real("Discrete's weights", weights, at_least=0)
        if jnp.shape(self.weights) != shape[:1]:
            raise ValueError(f"Discrete has {shape[0]} values. Pass one weight for each.")
        if not is_traced(self.weights) and not np.any(self.weights):
            raise ValueError("Discrete's weights are all 0. Make at least one positive.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return jnp.shape(self.values)[1:]

    @property
    def _uniforms(self) -> tuple[int, ...]:
        return ()

    def _invert(self, upper: Array, p: Array) -> Array:
        values, weights = map(jnp.asarray, self._fine_rule(0)[:2])
        if values.ndim == 1:
            order = jnp.argsort(values)
            values, weights = values[order], weights[order]
        from_below = jnp.searchsorted(jnp.cumsum(weights), p)
        from_above = len(weights) - 1 - jnp.searchsorted(jnp.cumsum(weights[::-1]), p, "right")
        return values[jnp.where(upper, from_above, from_below)]

    def _typical_points(self) -> Any:
        return self.values

    def _out_of_range(self) -> Any:
        return jnp.any(self.weights < 0)

    def mean(self) -> Any:
        """The expected value."""
        values, weights, _ = self._fine_rule(0)
        return (values.T * weights).sum(axis=-1).T

    def quadrature(self) -> tuple[Any, Any]:
        """The values and their probabilities."""
        return self._fine_rule(0)[:2]

    def _fine_rule(self, count: int) -> Rule:
        return Rule(self.values, self.weights / self.weights.sum())
