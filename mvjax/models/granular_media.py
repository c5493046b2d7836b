"""The granular media equation of Benedetto, Caglioti, Carrillo and Pulvirenti (1998)."""

from jax import Array

from mvjax._equation.measure import Approximation, Measure
from mvjax._equation.model import Model


class GranularMedia(Model):
    """Particles that attract each other with a cubic force.

        dx = -k E'[(x - x')³] dt + σ dB

    The force is tamed pair by pair, so it conserves the mean. For k = 1 and σ = √2 the
    stationary variance is 0.426996. `method` is passed to `mu.convolve`.
    """

    strength: float = 1.0
    sigma: float = 2**0.5
    method: Approximation | None = None

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return mu.convolve(lambda r: -self.strength * r**3, x, growth=2, method=self.method)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma
