"""Consensus-based optimisation (Pinnau and others, 2017), with noise by coordinate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Uniform
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


def rastrigin(x: Array) -> Array:
    """It has a local minimum near each point of the integer grid, and the lowest at (1, ..., 1)."""
    return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


class ConsensusOptimisation(Model):
    """Agents that gather at the minimum of `cost`, without its gradient.

        dx = -λ (x - m) dt + σ (x - m) ⊙ dB,    m = E[x exp(-α cost)] / E[exp(-α cost)]

    They reach a consensus if 2λ > σ², and for a large α it lies near the global minimum.
    """

    cost: Callable[[Array], Array] = rastrigin
    alpha: float = 30.0
    pull: float = 1.0
    sigma: float = 1.0

    def consensus(self, mu: Measure) -> Array:
        """m, which is the best guess at the minimum."""
        return mu.tilted(lambda y: -self.alpha * self.cost(y)).mean()

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return -self.pull * (x - self.consensus(mu))

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.sigma * (x - self.consensus(mu))

    def initial_law(self) -> Law:
        return Uniform([-3.0, -3.0], 3.0)
