"""The oscillators of Kuramoto (1975), each with a frequency of its own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Cauchy
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model, PerParticle


class RandomKuramoto(Model):
    """Phase oscillators, of which those with a frequency near the middle lock together.

        dθ = (ω + K E'[sin(θ' - θ)]) dt + σ dB

    If ω is Lorentzian with the half-width γ and σ = 0, the order parameter r = |E e^(iθ)| settles
    at √(1 - 2γ / K) for K above 2γ, and otherwise at 0. Phases are not wrapped.
    """

    frequency: Any = PerParticle(Cauchy(0.0, 0.5))
    coupling: float = 2.0
    sigma: float = 0.0

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        pull = mu.expect(jnp.sin) * jnp.cos(x) - mu.expect(jnp.cos) * jnp.sin(x)
        return self.frequency + self.coupling * pull

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma
