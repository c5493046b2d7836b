"""The base of the schemes that tame without a unit or an origin."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._base.checks import is_zero
from mvjax._base.linear import Field
from mvjax._base.tangents import has_derivative
from mvjax._schemes.safeguard import restraint
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.taming import capped

# The most that h |b'| may be. An explicit stage is stable up to 2, and at 1.5 it halves the
# distance of a particle that is far out in a cubic well.
_DRIFT_LIMIT = 1.5
_NOISE_LIMIT = 1.0  # The most that √h |g'| may be.


class Guarded(Scheme):
    """Leaves the drift and the noise untouched until they act too fast for the step."""

    longest_stage: ClassVar[float] = 1.0  # As a share of the step.

    def tame_field(self, dt: Array, field: Field, x: Array, growth: Any) -> Array:
        value = field(x)
        if is_zero(growth):
            return value
        own_tamer = type(self).tame is not Guarded.tame
        if own_tamer or value.shape != x.shape or not has_derivative(field, x):
            return self.tame(dt, value, x, growth)
        factor = restraint(field, x, self.longest_stage * dt / _DRIFT_LIMIT)
        return value * jnp.where(growth > 0, factor, 1)

    def tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        """The last resort, for a field that has no rate."""
        return capped(drift, x, growth, self.longest_stage * dt)

    def noise_factor(self, dt: Array, level: Field, x: Array, growth: Any) -> Array:
        return jnp.where(growth > 0, restraint(level, x, jnp.sqrt(dt) / _NOISE_LIMIT), 1)
