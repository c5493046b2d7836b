"""A model's coefficients for one particle, as a scheme tames them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.autodiff import stop_gradient_where
from mvjax._base.checks import is_zero
from mvjax._base.linalg import VectorField
from mvjax._compiler.jaxpr import has_derivative
from mvjax._equation.measure import Measure
from mvjax._equation.model import Absorb, Dynamics, ModelInfo, Reset

# The limit on g′ √dt. Half of it biases Heston's derivatives, and twice it scatters CIR's.
_STEEPEST = 1.0


class Tamer(Protocol):
    """The part of a `Scheme` that decides which coefficients its steps are given."""

    implicit: ClassVar[bool]
    takes_random_batches: ClassVar[bool]

    def tame_field(self, dt: Array, field: VectorField, x: Array, growth: ArrayLike) -> Array: ...

    def noise_factor(self, dt: Array, level: VectorField, x: Array, growth: ArrayLike) -> Array: ...


@dataclasses.dataclass(frozen=True)
class TamedCoefficients:
    """The coefficients that `scheme` uses in steps of length `dt`."""

    scheme: Tamer
    dynamics: Dynamics
    info: ModelInfo
    dt: Array

    @property
    def tamer(self) -> Callable[..., Array]:
        """`tamer(field, x, growth)`, for b1 and for a pair's force."""
        return lambda *args: self.scheme.tame_field(self.dt, *args)

    @property
    def can_stop(self) -> bool:
        return self.info.has_wall(Absorb, Reset)

    def inside(self, x: Array, mu: Measure | None) -> Array:
        """Where coefficients are taken: at x, or on a wall that would have stopped it on its way.

        A stage of a scheme may overshoot such a wall, and the model need not be finite there.
        """
        if not self.can_stop:
            return x
        return self.dynamics.box(mu).short_of_stops(x.ravel()).reshape(x.shape)

    def drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """The whole drift."""
        return self.local_drift(t, x, mu) + self.mean_field_drift(t, x, mu)

    def local_drift(self, t: Array, x: Array, mu: Measure | None = None) -> Array:
        """b1. An implicit scheme takes it as it is."""
        growth = 0 if self.scheme.implicit else self.dynamics.model.growth
        drift, at = self._in_floats(
            partial(self.dynamics.local_drift, t, mu=mu), self.inside(x, mu)
        )
        return self.tamer(drift, at, growth)

    def _in_floats(self, field: VectorField, x: Array) -> tuple[VectorField, Array]:
        """A field and its point as a tamer sees them. A count or a label is no part of |x|."""
        if (integers := self.dynamics.integers) is None:
            return field, x
        return lambda y: field(jnp.where(integers, x, y)), jnp.where(integers, 0, x)

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b2, less the compensator of the tamed jumps."""
        x = self.inside(x, mu)
        return self.dynamics.compensated_mean_field_drift(t, x, mu, self.noise_taming(t, x, mu))

    def noise_taming(self, t: Array, x: Array, mu: Measure) -> Array | None:
        """The factor that tames g, g0 and γ, or None if the model has no `noise_growth`."""
        if is_zero(growth := self.dynamics.noise_growth):
            return None

        def level(x: Array) -> Array:
            return self.dynamics.noise_level(t, x, mu)

        return self.scheme.noise_factor(self.dt, *self._in_floats(level, x), growth)

    def stop_gradient_near_root(self, t: Array, x: Array, mu: Measure) -> Array:
        """x, without a derivative if it is within a step of the zero of a root in g.

        There g's slope would multiply a path's derivative by a huge factor whose mean is 1.
        """
        found = self.steepness(t, lax.stop_gradient(x), mu)
        return x if found is None else stop_gradient_where(found[2], x)

    def steepness(self, t: Array, x: Array, mu: Measure) -> tuple[Array, Array, Array] | None:
        """g, g g′ and whether g′ is too steep, for each coordinate. None if g takes no root."""

        def level(x: Array) -> Array:
            return self.dynamics.diffusion_level(t, x, mu)

        if not self.dynamics.has_root_in_noise(t, x, mu) or not has_derivative(level, x):
            return None
        size, change = jax.jvp(level, (x,), (level(x),))
        return size, change, jnp.abs(change) * jnp.sqrt(self.dt) > _STEEPEST * size

    def tamed_diffusion(
        self, g: Callable[..., Array], t: Array, x: Array, mu: Measure
    ) -> VectorField:
        """A diffusion as a function of the particle alone, tamed by the factor that holds at x."""
        noise_taming = self.noise_taming(t, self.inside(x, mu), mu)

        def tamed(y: Array) -> Array:
            value = g(t, self.inside(y, mu), mu)
            return value if noise_taming is None else (value.T * noise_taming).T

        return tamed
