"""The noisy leaky integrate-and-fire network of Brunel and Hakim (1999)."""

import math

from jax import Array

from mvjax._equation.laws import Law, Uniform
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model, Reset


class IntegrateAndFire(Model):
    """A potential that fires at a threshold and is reset. N is the network's firing rate.

        dV = (I - V + b N) dt + σ dB

    With the defaults N settles at 0.134775, and for b = 0 at 0.119976. `mu.flux()` gives it.
    """

    current: float = 0.0
    coupling: float = 0.5
    sigma: float = math.sqrt(2)
    threshold: float = 2.0
    reset: float = 1.0

    def local_drift(self, t: Array, x: Array) -> Array:
        return self.current - x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * mu.flux()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def boundary(self) -> Reset:
        return Reset(high=self.threshold, to=self.reset)

    def initial_law(self) -> Law:
        return Uniform(-1.0, 1.0)
