"""The epidemic of Kermack and McKendrick (1927), among agents that move."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import CompoundPoisson, Discrete, PointMass, Uniform
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class SIR(Model):
    """Agents that wander on a circle. Their status goes from susceptible to ill to recovered.

        dθ = σ dB,    0 → 1 at the rate β E'[(1 + cos(θ - θ')) 1{ill'}],    1 → 2 at the rate γ

    If the ill start evenly spread, the share s that is never infected solves
    s = s₀ exp(-β (1 - s) / γ). With the defaults it is 0.199796.
    """

    infection: float = 1.0
    recovery: float = 0.5
    sigma: float = 0.3

    def _rate(self, t: Array, x: Any, mu: Measure) -> Array:
        def waves(y: Any) -> Array:
            return jnp.array([1, jnp.cos(y["angle"]), jnp.sin(y["angle"])])

        contact = (waves(x) * mu.expect(lambda y: waves(y) * (y["status"] == 1))).sum()
        risk = self.infection * jnp.clip(contact, 0, 2)
        return jnp.where(x["status"] == 0, risk, self.recovery * (x["status"] == 1))

    def diffusion(self, t: Array, x: Any, mu: Measure) -> Any:
        return {"angle": self.sigma}

    def levy_measure(self) -> CompoundPoisson:
        bound = jnp.maximum(2 * self.infection, self.recovery)
        return CompoundPoisson(self._rate, PointMass(0.0), compensated=False, bound=bound)

    def jump(self, t: Array, x: Any, mu: Measure, z: Array) -> Any:
        return {"status": 1}

    def initial_law(self) -> Any:
        return {"angle": Uniform(-jnp.pi, jnp.pi), "status": Discrete([0, 1], [0.99, 0.01])}
