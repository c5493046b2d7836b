"""The noisy oscillators of Kuramoto (1975) and Sakaguchi (1988)."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class Kuramoto(Model):
    """Identical phase oscillators, which synchronise when K is above σ².

        dθ = K E'[sin(θ' - θ)] dt + σ dB

    The order parameter r = |E e^(iθ)| settles at 0.724159, 0.831462 and 0.930152 for
    K / σ² = 1.5, 2 and 4. Phases are not wrapped.
    """

    coupling: float = 2.0
    sigma: float = 1.0

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.coupling * (mu.expect(jnp.sin) * jnp.cos(x) - mu.expect(jnp.cos) * jnp.sin(x))

    def diffusion(self, t: Array, x: Array, mu: Measure) -> float:
        return self.sigma
