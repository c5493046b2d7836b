"""The chemotaxis of Keller and Segel (1970), in the plane."""

import math

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class KellerSegel(Model):
    """Cells that climb the gradient of a chemical which they all give off.

        dx = -χ / 2π E'[(x - x') / (|x - x'|² + ε²)] dt + √2 dB

    As ε → 0, E|x|² grows at the rate 4 - χ / 2π. So above χ = 8π the cloud collapses, and then ε
    sets its size.
    """

    chi: float = 4 * math.pi
    epsilon: float = 0.02

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        away = mu.convolve(lambda r: r / (jnp.sum(r**2) + self.epsilon**2), x)
        return -self.chi / (2 * jnp.pi) * away

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return math.sqrt(2)

    def initial_law(self) -> Law:
        return Normal([0.0, 0.0], 1.0)
