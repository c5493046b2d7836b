"""The model of Desai and Zwanzig (1978)."""

from typing import ClassVar

from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class DesaiZwanzig(Model):
    """A double well with attraction to the mean. It has a phase transition.

        dx = (x - x³ - θ (x - E x)) dt + σ dB

    For θ = 1 the critical σ is 0.955978. Above it the only stationary mean is 0. Below it two
    more appear: ±0.922454 at σ = 0.5, and ±0.666138 at σ = 0.8.
    """

    coupling: float = 1.0
    sigma: float = 0.8
    growth: ClassVar[float] = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        return x - x**3

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * (mu.mean() - x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma
