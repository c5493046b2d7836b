"""Spiking neurons, after De Masi, Galves, Löcherbach and Presutti (2015)."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Law, PointMass, Uniform
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class SpikingNeurons(Model):
    """Each neuron fires at a rate that grows with its voltage, resets to 0 and excites the rest.

        dx = (I - κ x + J E f(x)) dt - x dN,    N at the rate f(x) = min(gain · x⁺, max_rate)

    For κ = 0 and a high `max_rate`, the stationary law is half-normal. Its firing rate p
    solves p² = 2 gain (I + J p) / π.
    """

    current: float = 1.0
    leak: float = 0.0
    coupling: float = 0.5
    gain: float = 1.0
    max_rate: float = 8.0

    def _firing(self, x: Array) -> Array:
        return jnp.clip(self.gain * x, 0, self.max_rate)

    def local_drift(self, t: Array, x: Array) -> Array:
        return self.current - self.leak * x

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * mu.expect(self._firing)

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(
            lambda t, x, mu: self._firing(x), PointMass(0.0), compensated=False, bound=self.max_rate
        )

    def jump(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        return -x

    def initial_law(self) -> Law:
        return Uniform(0.0, 1.0)
