"""Example 7.3 of Sun, Zhang and Song."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Example3(Model):
    """The paper's third example: two dimensions, with a shear and a shared jump.

        dx = (-1.8x + (x₂, 0) - 2.1|x|²x + 0.05 E x) dt + dB + ∫ (sin z, sin z) Ñ(dt, dz)

    Jumps have rate 1 and z ~ N(0, 1). By the Fokker-Planck equation, the stationary law has
    mean 0, variances 0.220263 and 0.201987, and covariance 0.071086.
    """

    linear: float = 1.8
    shear: float = 1.0
    cubic: float = 2.1
    coupling: float = 0.05
    sigma: float = 1.0
    rate: float = 1.0
    mark_scale: float = 1.0
    growth: ClassVar[float] = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        x1, x2 = x
        return -(self.linear + self.cubic * (x1**2 + x2**2)) * x + jnp.array([self.shear, 0]) * x2

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * mu.mean()

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, Normal(0.0, self.mark_scale))

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return jnp.sin(z)

    def initial_law(self) -> Law:
        return Normal([0.0, 0.0], 1.0)
