"""The random vortex method of Chorin (1973), for a viscous fluid in the plane."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class PointVortices(Model):
    """Vortices that carry one another along. Give `circulation` a `mv.PerParticle` for both signs.

        dx = E'[Γ' (x - x')⊥ / 2π (|x - x'|² + ε²)] dt + √(2ν) dB

    The fluid's whole circulation is the mean of Γ. A Gaussian vortex of variance s² keeps its
    shape while s² grows by 2νt, and at the radius r its speed is Γ (1 - exp(-r² / 2s²)) / 2πr.
    """

    circulation: float = 1.0
    viscosity: float = 0.01
    epsilon: float = 0.02

    def velocity(self, x: Array, mu: Measure) -> Array:
        """The fluid's, at any point."""

        def swirl(r: Array) -> Array:
            return jnp.array([-r[1], r[0]]) / (jnp.sum(r**2) + self.epsilon**2)

        return mu.weighted(lambda y, other: other.circulation).convolve(swirl, x) / (2 * jnp.pi)

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.velocity(x, mu)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return jnp.sqrt(2 * self.viscosity)

    def initial_law(self) -> Law:
        return Normal([0.0, 0.0], 0.3)
