"""Example 7.2 of Sun, Zhang and Song."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Example2(Model):
    """The paper's second example: cubic drift, and bounded noise that depends on the law.

        dx = (-2.5x - 3.4x³ + 0.05 E x) dt + (0.65 + 0.15 sin E x) dB + ∫ sin(z) Ñ(dt, dz)

    Jumps have rate 1 and z ~ N(0, 1). By the Fokker-Planck equation, the stationary law has
    mean 0 and variance 0.112091.
    """

    linear: float = 2.5
    cubic: float = 3.4
    coupling: float = 0.05
    sigma: float = 0.65
    sigma_swing: float = 0.15
    rate: float = 1.0
    mark_scale: float = 1.0
    growth: ClassVar[float] = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        return -(self.linear + self.cubic * x**2) * x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * mu.mean()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.sigma + self.sigma_swing * jnp.sin(mu.mean())

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, Normal(0.0, self.mark_scale))

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return jnp.sin(z)
