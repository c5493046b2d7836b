"""The linear model, in which everything is known."""

from jax import Array

from mvjax._equation.laws import CompoundPoisson, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class MeanFieldOU(Model):
    """An Ornstein-Uhlenbeck process with jumps, pulled by its own mean.

        dx = (a x + b E x) dt + σ dB + ∫ z Ñ(dt, dz),    z ~ N(mark_mean, mark_scale²)

    It is the jump-driven process of Barndorff-Nielsen and Shephard (2001) with a linear mean
    field. From a point m, the mean is m e^((a+b)t), the variance is
    (σ² + λ E z²)(e^(2at) - 1) / 2a, and the k-th cumulant, k ≥ 3, is λ E z^k (e^(kat) - 1) / ka.
    """

    a: float = -1.0
    b: float = 0.5
    sigma: float = 0.5
    rate: float = 1.0
    mark_mean: float = 0.0
    mark_scale: float = 0.5

    def local_drift(self, t: Array, x: Array) -> Array:
        return self.a * x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.b * mu.mean()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, Normal(self.mark_mean, self.mark_scale))

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return z
