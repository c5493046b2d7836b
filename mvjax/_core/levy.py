"""Lévy measures: what the engine asks of one, and the finite kind."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from mvjax._core.errors import check_positive, check_real
from mvjax._core.laws import BuiltInLaw, Discrete, is_law
from mvjax._core.measure import Measure

# Candidates come this much faster than thinning needs. Some are then always rejected, which
# the derivative of the likelihood needs even where the rate meets its bound.
HEADROOM = 1.25


class LevyMeasure(eqx.Module):
    """A source of jumps.

    The engine proposes events at `proposal_rate`, with marks from `proposal_marks`. If the
    source is `thinned`, it keeps each with the probability `acceptance`.
    """

    compensated: eqx.AbstractVar[bool]

    @property
    @abc.abstractmethod
    def _proposal_rate(self) -> Any: ...

    @property
    @abc.abstractmethod
    def _proposal_marks(self) -> Any: ...

    @property
    @abc.abstractmethod
    def _thinned(self) -> bool: ...

    @property
    def _state_dependent(self) -> bool:
        return False

    @property
    @abc.abstractmethod
    def _count_parameters(self) -> Any:
        """The parameters that change which jumps happen, where paths have no derivative."""

    @abc.abstractmethod
    def _acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Array: ...

    @abc.abstractmethod
    def _quadrature(self) -> tuple[Any, Any] | None:
        """Nodes and weights for the simulated jumps, up to the factor `_intensity`."""

    def _intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        return 1.0

    def _mean_mark(self) -> Any:
        """The quadrature's mean node, if it is known in closed form."""
        return None

    def _small_jumps(self) -> tuple[Any, Any] | None:
        """The drift and the noise level that stand in for jumps too small to simulate."""
        return None


class CompoundPoisson(LevyMeasure):
    """Jumps that arrive at `rate` for each particle, with independent marks from a law.

    Args:
        rate: A number, or a function `rate(t, x, mu)` together with `bound`.
        marks: The law of the mark z.
        compensated: True integrates against Ñ, and False against N.
        bound: A number that the function `rate` never exceeds. Candidates are drawn in
            proportion to it and thinned, so a tight bound is faster. A run above it raises.
    """

    rate: Any
    marks: Any
    compensated: bool = eqx.field(static=True)
    bound: Any

    def __init__(self, rate: Any, marks: Any, compensated: bool = True, bound: Any = None) -> None:
        if not is_law(marks):
            raise TypeError(
                f"marks={marks!r} is not a law. Pass one such as mv.Normal(0.0, 1.0), "
                "mv.PointMass(1.0) for a fixed size, or an object with a sample(key) method."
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
        self.compensated = bool(compensated)
        if jnp.ndim(self._proposal_rate) != 0:
            raise ValueError(
                "rate must be one number. For several sources of jumps, return a tuple of "
                "CompoundPoisson from levy_measure."
            )

    @property
    def _proposal_rate(self) -> Any:
        return HEADROOM * self.bound if self._thinned else self.rate

    @property
    def _proposal_marks(self) -> Any:
        return self.marks

    @property
    def _thinned(self) -> bool:
        return self.bound is not None

    @property
    def _state_dependent(self) -> bool:
        return self._thinned

    @property
    def _count_parameters(self) -> Any:
        weights = self.marks.weights if isinstance(self.marks, Discrete) else None
        return None if self._thinned else self.rate, weights

    def _acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return self._intensity(t, x, mu) / lax.stop_gradient(self._proposal_rate)

    def _quadrature(self) -> tuple[Any, Any] | None:
        return self.marks.quadrature() if hasattr(self.marks, "quadrature") else None

    def _intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        if not self._thinned:
            return self.rate
        rate = jnp.asarray(self.rate(t, x, mu), x.dtype)
        if rate.ndim != 0:
            raise ValueError(f"rate(t, x, mu) returned shape {rate.shape}. Return one number.")
        return rate

    def _mean_mark(self) -> Any:
        return self.marks.mean() if isinstance(self.marks, BuiltInLaw) else None
