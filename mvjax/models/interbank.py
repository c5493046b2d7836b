"""The systemic risk model of Carmona, Fouque and Sun (2015)."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Interbank(Model):
    """Banks' log-reserves, which lend to each other and share a market shock.

        dx = a (E[x | B⁰] - x) dt + σ √(1 - ρ²) dB + σ ρ dB⁰

    The conditional mean is a Brownian motion with variance σ²ρ²t. From a point, the
    conditional variance is σ² (1 - ρ²)(1 - e^(-2at)) / 2a.
    """

    lending: float = 1.0
    sigma: float = 1.0
    correlation: float = 0.5

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.lending * (mu.mean() - x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.sigma * jnp.sqrt(1 - self.correlation**2)

    def common_diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma * self.correlation

    def initial_law(self) -> Law:
        return PointMass(0.0)
