"""Lévy measures of finite activity."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.checks import check_positive, check_real
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.laws import interface
from mvjax._equation.laws.interface import is_law, mass_parameters
from mvjax._equation.laws.levy import HEADROOM, LevyMeasure, Source
from mvjax._equation.laws.rules import Rule
from mvjax._equation.measure import Measure


class CompoundPoisson(LevyMeasure):
    """Jumps that arrive at `rate` for each particle, with independent marks from a law.

    Args:
        rate: A number, or a function `rate(t, x, mu)` together with `bound`.
        marks: The law of the mark z.
        compensated: True integrates against Ñ, and False against N.
        bound: A number that the function `rate` never exceeds. Candidates are drawn in
            proportion to it and thinned, so a tight bound is faster. A run above it raises.
        common: Whether all particles of a replica share the times and the marks.
    """

    rate: Any
    marks: Any
    compensated: bool = eqx.field(static=True)
    bound: Any
    common: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        rate: Any,
        marks: Any,
        compensated: bool = True,
        bound: Any = None,
        common: bool = False,
    ) -> None:
        if not is_law(marks):
            raise TypeError(
                f"marks={marks!r} is not a law. Pass one such as mv.Normal(0.0, 1.0), "
                "mv.PointMass(1.0) for a fixed size, or an object with a sample(key) method."
            )
        if interface.is_built_in(marks) and len(marks.shape) > 1:
            raise ValueError(
                f"The marks have shape {marks.shape}. Pass a vector, and reshape z in jump."
            )
        if callable(rate) != (bound is not None):
            raise ValueError(
                "A rate that is a function needs bound=, a number that it never exceeds."
                if callable(rate)
                else "bound= is only for a rate that is a function of (t, x, mu). Leave it out."
            )
        fix = "A rate is the expected number of jumps in unit time: finite, and 0 or more."
        self.rate = rate if callable(rate) else check_real("rate", rate, at_least=0, fix=fix)
        self.bound = None if bound is None else check_positive("bound", bound)
        self.marks = marks
        self.compensated, self.common = bool(compensated), bool(common)
        if jnp.ndim(self._source().rate) != 0:
            raise ValueError(
                "rate must be one number. For several sources of jumps, return a tuple of "
                "CompoundPoisson from levy_measure."
            )

    def _source(self) -> Source:
        return _ConstantRate(self) if self.bound is None else _VaryingRate(self)


class _Finite(Source[CompoundPoisson]):
    @property
    def marks(self) -> Any:
        return self.measure.marks

    @property
    def common(self) -> bool:
        return self.measure.common

    def quadrature(self) -> tuple[Any, Any] | None:
        return interface.quadrature_rule(self.marks)

    def fine_rule(self, count: int) -> Rule:
        return interface.fine_rule(self.marks, count)

    @property
    def is_finite(self) -> bool:
        return interface.is_finite(self.marks)

    @property
    def has_gauss_rule(self) -> bool:
        return interface.has_gauss_rule(self.marks)

    @property
    def may_refine(self) -> bool:
        return interface.may_refine(self.marks)

    def mean_mark(self) -> Any:
        return interface.known_mean(self.marks)


class _ConstantRate(_Finite):
    @property
    def rate(self) -> Any:
        return self.measure.rate

    @property
    def count_parameters(self) -> Any:
        return self.rate, mass_parameters(self.marks)

    def intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        return self.rate


class _VaryingRate(_Finite):
    thinned = True
    state_dependent = True

    @property
    def rate(self) -> Any:
        return HEADROOM * self.measure.bound

    @property
    def count_parameters(self) -> Any:
        return mass_parameters(self.marks)

    def intensity(self, t: Array, x: Array, mu: Measure) -> Array:
        rate = jnp.asarray(
            UserFunction("The jump rate", self.measure.rate)(t, x, mu._at(t, x)), x.dtype
        )
        if rate.ndim != 0:
            raise ValueError(f"rate(t, x, mu) returned shape {rate.shape}. Return one number.")
        return rate

    def acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return self.intensity(t, x, mu) / lax.stop_gradient(self.rate)
