"""A noisy firing-rate network with a transmission delay."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class DelayedInhibition(Model):
    """Neurons that inhibit each other after a delay, and so oscillate together.

        dx = (-x - J E tanh x(t - τ)) dt + σ dB

    Let k = J E sech² x at rest, where x is N(0, σ²/2), and ω² = k² - 1. The mean oscillates if τ is
    above (π - arctan ω) / ω, which is 0.780 for the defaults.
    """

    coupling: float = 3.0
    delay: float = 1.5
    sigma: float = 0.5

    def local_drift(self, t: Array, x: Array) -> Array:
        return -x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return -self.coupling * mu.past(self.delay).expect(jnp.tanh)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def initial_law(self) -> Law:
        return Normal(0.1, self.sigma / 2**0.5)
