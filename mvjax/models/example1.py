"""Example 7.1 of Sun, Zhang and Song."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Example1(Model):
    """The paper's first example: cubic drift, multiplicative noise and jumps.

        dx = (-4x - 4x³ + 0.05 E x) dt + (1.5 + 0.4x) dB + ∫ sin(x) z Ñ(dt, dz)

    Jumps have rate 1 and z ~ N(0, 0.2²). By the Fokker-Planck equation, the stationary law
    has mean -0.017003 and variance 0.187706.
    """

    linear: float = 4.0
    cubic: float = 4.0
    coupling: float = 0.05
    sigma: float = 1.5
    sigma_slope: float = 0.4
    rate: float = 1.0
    mark_scale: float = 0.2
    growth: ClassVar[float] = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        return -(self.linear + self.cubic * x**2) * x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * mu.mean()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.sigma + self.sigma_slope * x

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, Normal(0.0, self.mark_scale))

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return jnp.sin(x) * z
