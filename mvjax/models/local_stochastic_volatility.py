"""The particle method of Guyon and Henry-Labordère (2012), which fits Heston to a smile."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class LocalStochasticVolatility(Model):
    """A price with the marginals of a local volatility σ(t, S). A particle is (log S, V).

        dS = σ(t, S) √(V / E[V | S]) S dW,    dV = κ (θ - V) dt + ξ √V dB,    dW dB = ρ dt

    σ is flat unless a subclass overrides `local_volatility`. Calls then have Black and Scholes's
    prices: at t = 1, for the strikes 0.8, 1 and 1.2, they are 0.21186, 0.07966 and 0.02147.
    """

    sigma: float = 0.2
    kappa: float = 1.5
    theta: float = 0.09
    xi: float = 0.5
    rho: float = -0.7

    def local_volatility(self, t: Array, price: Array) -> Array | float:
        """Dupire's σ(t, S)."""
        return self.sigma

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        level = self._level(t, x, mu)
        return jnp.array([-(level**2) / 2, self.kappa * (self.theta - _variance(x))])

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        level, own = self._level(t, x, mu), self.xi * jnp.sqrt(_variance(x))
        return jnp.array([[level, 0], [self.rho * own, jnp.sqrt(1 - self.rho**2) * own]])

    def initial_law(self) -> Law:
        return PointMass([0.0, self.theta])

    def _level(self, t: Array, x: Array, mu: Measure) -> Array:
        usual = mu.conditional(_variance, given=lambda y: y[0], at=x[0])
        share = _variance(x) / jnp.where(usual > 0, usual, 1)
        return self.local_volatility(t, jnp.exp(x[0])) * jnp.sqrt(share)


def _variance(x: Array) -> Array:
    """A step may take V a little below 0."""
    return jnp.maximum(x[1], 0)
