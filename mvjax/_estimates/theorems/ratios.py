"""The paper's assumptions, each as a ratio whose supremum is a constant."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import Dynamics, Frame, Model, SampleMeasure, has_walls
from mvjax._estimates.theorems.search import Region, Witness, between, vector

CLOUD = 8  # Particles in each trial law.
POINT_ROWS, CLOUD_ROWS = 2, 6 + 2 * CLOUD
_TINY = 1e-4

Value = tuple[Array, Witness]


def _square(v: Array) -> Array:
    return jnp.sum(v**2)


class Ratios:
    """A model's ratios at t = 0, in float64."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self.dynamics = Dynamics(model, Frame(shape, jnp.float64, CLOUD), walled=has_walls(model))
        self.jumps = self.dynamics.jumps
        self.shape, self.dim, self.q = shape, math.prod(shape), float(model.growth)
        self.t = jnp.zeros(())

    def b1(self, x: Array) -> Array:
        return self.dynamics.local_drift(self.t, x.reshape(self.shape)).ravel()

    def L0(self, u: Array, region: Region) -> Value:
        x, y, p, r = self._pair(u, region)
        value = _square(self.b1(x) - self.b1(y)) / ((1 + p**2 + r**2) * _square(x - y))
        return value, {"x1": x, "x2": y}

    def minus_L1(self, u: Array, region: Region) -> Value:
        x, y, p, r = self._pair(u, region)
        value = (x - y) @ (self.b1(x) - self.b1(y)) / ((1 + p + r) * _square(x - y))
        return value, {"x1": x, "x2": y}

    def minus_L3(self, u: Array, region: Region) -> Value:
        """L2 absorbs whatever happens near 0, so only far pairs bound L3."""
        x, y, p, r = self._pair(u, region)
        value = (x - y) @ (self.b1(x) * r - self.b1(y) * p) / (p * r * _square(x - y))
        far = jnp.minimum(_square(x), _square(y)) > (region.radius / 10) ** 2
        return jnp.where(far, value, -jnp.inf), {"x1": x, "x2": y}

    def L2(self, L3: float, u: Array, region: Region) -> Value:
        x, y, p, r = self._pair(u, region)
        cross = (x - y) @ (self.b1(x) * r - self.b1(y) * p) / _square(x - y)
        return (cross + L3 * p * r) / (1 + p + r), {"x1": x, "x2": y}

    def L4(self, u: Array, region: Region) -> Value:
        x, y, p, r = self._pair(u, region)
        scale = (1 + p**2) * (1 + r**2) * _square(x - y)
        return _square(self.b1(x) * r - self.b1(y) * p) / scale, {"x1": x, "x2": y}

    def L5(self, u: Array, region: Region) -> Value:
        first, second, cost, witness = self._states(u, region)
        return _square(self._b2(*first) - self._b2(*second)) / cost, witness

    def lambda3(self, u: Array, region: Region) -> Value:
        first, second, cost, witness = self._states(u, region)
        gaps = [a - b for a, b in zip(self._noise(*first), self._noise(*second), strict=True)]
        return jnp.maximum(*map(_square, gaps)) / cost, witness

    def M0(self, u: Array, region: Region) -> Value:
        first, _, _, witness = self._states(u, region)
        return jnp.maximum(*map(_square, self._noise(*first))), witness

    def compensator_gap(self, u: Array, region: Region) -> Value:
        """How far the model's compensator is from the quadrature, relative to the jumps."""
        (x, mu), _, _, witness = self._states(u, Region(10.0, region.gap))
        own = self.jumps.compensator(self.t, x, mu)
        integral = self.jumps.integral(self.t, x, mu)
        size = jnp.sqrt(_square(self._noise(x, mu)[1]) + _square(own) + 1e-20)
        witness = {"x": x, "cloud": witness["cloud1"], "compensator": own, "quadrature": integral}
        return jnp.abs(own - integral).max() / size, witness

    def _pair(self, u: Array, region: Region) -> tuple[Array, Array, Array, Array]:
        """Two points, and each one's |x|^q, which is 0 for a model without growth."""
        middle = vector(u[0], _TINY / 100, region.radius)
        half = vector(u[1], region.gap * (1 + jnp.linalg.norm(middle)), region.radius)
        x, y = middle + half, middle - half
        p, r = (_square(v) ** (self.q / 2) * (self.q > 0) for v in (x, y))
        return x, y, p, r

    def _states(self, u: Array, region: Region) -> tuple[Any, Any, Array, Witness]:
        """Two pairs (x, mu), and |x1 - x2|² plus the cost of a coupling, whose infimum is W2²."""
        x, centre = (vector(row, _TINY, region.radius) for row in u[:2])
        spots, moves = u[6:, 1:].reshape(2, CLOUD, self.dim)
        cloud = centre + between(u[2, 0], _TINY, region.radius) * spots
        dx, shift = (vector(row, _TINY, 1.0) for row in u[3:5])
        dy = shift + between(u[5, 0], _TINY, 1.0) * moves
        size = between(u[6, 0], region.gap, region.radius)
        scale = size / jnp.sqrt(_square(dx) + _square(dy) / CLOUD) / 2

        def state(sign: int) -> tuple[Array, Array]:
            points = cloud + sign * scale * dy
            return (x + sign * scale * dx).reshape(self.shape), points.reshape(-1, *self.shape)

        (x1, cloud1), (x2, cloud2) = state(1), state(-1)
        witness = {"x1": x1, "x2": x2, "cloud1": cloud1, "cloud2": cloud2}
        # Its sums are exact, as the assumptions are about the equation and not a fast form of it.
        mu1, mu2 = (SampleMeasure(cloud, CLOUD, self.dynamics.model) for cloud in (cloud1, cloud2))
        return (x1, mu1), (x2, mu2), size**2, witness

    def _b2(self, x: Array, mu: Measure) -> Array:
        """The paper's jumps are compensated, so the mean of other jumps counts as drift."""
        drift = self.dynamics.mean_field_drift(self.t, x, mu)
        return (drift + self.jumps.uncompensated_mean(self.t, x, mu)).ravel()

    def _noise(self, x: Array, mu: Measure) -> tuple[Array, Array]:
        """g, and γ weighted so that its squared norm is ∫ |γ|² dν."""
        rows = [jnp.zeros((1, self.dim))]
        for k in range(len(self.jumps.sources)):
            sizes, masses = self.jumps.weighted_sizes(k, self.t, x, mu)
            rows.append(sizes.reshape(-1, self.dim) * jnp.sqrt(masses + 1e-300)[:, None])
        return self.dynamics.diffusion(self.t, x, mu), jnp.concatenate(rows)
