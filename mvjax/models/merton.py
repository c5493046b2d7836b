"""The jump diffusion of Merton (1976)."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Law, Normal, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Merton(Model):
    """A share price with log-normal jumps, under the pricing measure. It has no interaction.

        dS = r S dt + σ S dB + ∫ S (e^z - 1) Ñ(dt, dz),    z ~ N(mark_mean, mark_scale²)

    By Merton's series, a call with strike 100 and expiry 0.25 is worth 0.527638, 4.391246 and
    12.643406 at S = 90, 100 and 110. At 100 its derivative in the jump rate is 7.90006.
    """

    interest: float = 0.05
    sigma: float = 0.15
    rate: float = 0.1
    mark_mean: float = -0.9
    mark_scale: float = 0.45

    def local_drift(self, t: Array, x: Array) -> Array:
        return self.interest * x

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.sigma * x

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, Normal(self.mark_mean, self.mark_scale))

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return x * jnp.expm1(z)

    def compensator(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.rate * x * jnp.expm1(self.mark_mean + self.mark_scale**2 / 2)

    def initial_law(self) -> Law:
        return PointMass(100.0)
