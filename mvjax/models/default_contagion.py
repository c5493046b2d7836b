"""Banks whose defaults weaken the others (Hambly, Ledger and Søjmark, 2019)."""

from jax import Array

from mvjax._equation.laws import Law, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Absorb, Model


class DefaultContagion(Model):
    """A bank's distance to default, where L(t) is the share of banks that have reached 0.

        dx = σ dB - α dL

    From x = 1 with σ = 1, L(1) is 0.317311 for α = 0, and 0.378761 for α = 0.5. For a large α
    the share L jumps, and a run spreads that cascade over some steps.
    """

    alpha: float = 0.5
    sigma: float = 1.0

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return -self.alpha * mu.flux()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def boundary(self) -> Absorb:
        return Absorb(low=0.0)

    def initial_law(self) -> Law:
        return PointMass(1.0)
