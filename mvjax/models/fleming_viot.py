"""The Fleming–Viot particle system in an interval."""

from jax import Array

from mvjax._equation.laws import Law, Uniform
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model, Reset, Survivor


class FlemingViot(Model):
    """Brownian particles that die outside an interval, and go on from a survivor.

        dx = σ dB,    for 0 < x < L

    They settle in the quasi-stationary law, whose density is a multiple of sin(π x / L). Its
    variance is (1/4 - 2/π²) L², and `mu.log_growth()` falls at the rate σ² π² / 2L².
    """

    sigma: float = 1.0
    length: float = 1.0

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def boundary(self) -> Reset:
        return Reset(0.0, self.length, to=Survivor())

    def initial_law(self) -> Law:
        return Uniform(0.1 * self.length, 0.3 * self.length)
