"""The flocking model of Cucker and Smale (2007), with noise."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class CuckerSmale(Model):
    """Birds that match their velocity to those nearby. A particle is (position, velocity).

        dp = v dt,    dv = K E'[(v' - v) / (1 + |p' - p|²)^β] dt + σ dB

    Both halves have the same length, in any dimension. Without noise the mean velocity is
    conserved. For β = 0 the variance of each velocity relaxes to σ² / 2K at the rate 2K.
    """

    coupling: float = 1.0
    beta: float = 0.25
    sigma: float = 0.1

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        def alignment(r: Array) -> Array:
            gap, slip = r.reshape(2, -1)
            return -self.coupling * slip * (1 + jnp.sum(gap**2)) ** -self.beta

        return jnp.concatenate([x.reshape(2, -1)[1], mu.convolve(alignment, x)])

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return jnp.repeat(jnp.array([0, self.sigma]), len(x) // 2)

    def initial_law(self) -> Law:
        return Normal([0.0, 0.0], 1.0)
