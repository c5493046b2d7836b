"""The flock of Vicsek and others (1995), in continuous time."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Law, Uniform
from mvjax._equation.measure import CellList, Measure
from mvjax._equation.model import Model, Periodic


class Vicsek(Model):
    """Birds in a periodic square that turn toward those within a radius. A particle is (p, q, θ).

        d(p, q) = v (cos θ, sin θ) dt,    dθ = K E'[sin(θ' - θ) | near] dt + σ dB

    With many neighbours and an even density the headings follow `Kuramoto`: the order parameter
    |E e^(iθ)| settles at 0.831462 for K / σ² = 2.
    """

    speed: float = 0.5
    coupling: float = 2.0
    sigma: float = 1.0
    radius: float = 1.0
    length: float = 10.0

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        def pull_and_count(r: Array) -> Array:
            is_near = r[0] ** 2 + r[1] ** 2 <= self.radius**2
            return jnp.array([-jnp.sin(r[2]), 1]) * is_near.astype(r.dtype)

        cells = CellList(self.radius, period=self.length, axes=(0, 1))
        pull, near = mu.convolve(pull_and_count, x, method=cells)
        turn = self.coupling * pull / jnp.maximum(near, 1 / mu.n)
        return jnp.array([self.speed * jnp.cos(x[2]), self.speed * jnp.sin(x[2]), turn])

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return jnp.array([[0], [0], [self.sigma]])

    def boundary(self) -> Periodic:
        return Periodic([0, 0, None], [self.length, self.length, None])

    def initial_law(self) -> Law:
        return Uniform([0, 0, -jnp.pi], [self.length, self.length, jnp.pi])
