"""The particle method of Bossy and Talay (1997) for Burgers' equation."""

from jax import Array

from mvjax._equation.laws import Law, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Burgers(Model):
    """Each particle moves as fast as the share of particles ahead of it.

        dx = (1 - F_t(x)) dt + σ dB,    F_t the CDF of x

    Then 1 - F solves the viscous Burgers equation. From 0, with σ² = 0.2, the Cole-Hopf
    formula gives F_1 = 0.039910, 0.176261, 0.5 and 0.960090 at 0, 0.25, 0.5 and 1.
    """

    sigma: float = 0.2**0.5

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return 1 - mu.cdf(x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def initial_law(self) -> Law:
        return PointMass(0.0)
