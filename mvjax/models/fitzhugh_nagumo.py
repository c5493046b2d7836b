"""A network of FitzHugh-Nagumo neurons, after Baladron, Fasoli, Faugeras and Touboul (2012)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class FitzHughNagumo(Model):
    """Neurons with a voltage v and a recovery variable w, coupled electrically.

        dv = (v - v³/3 - w + I + K (E v - v)) dt + σ dB,    dw = c (v + a - b w) dt

    Without noise, neurons that start together follow the ordinary differential equation.
    """

    current: float = 0.5
    coupling: float = 1.0
    sigma: float = 0.2
    a: float = 0.7
    b: float = 0.8
    c: float = 0.08
    growth: ClassVar[float] = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        v, w = x
        return jnp.array([v - v**3 / 3 - w + self.current, self.c * (v + self.a - self.b * w)])

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return jnp.array([self.coupling, 0]) * (mu.mean() - x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return jnp.array([[self.sigma], [0]])

    def initial_law(self) -> Law:
        return Normal([0.0, 0.0], 0.5)
