"""Models as users write them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mvjax as mv


class Banks(mv.Model):
    """A seasonal pull to the mean, and shocks whose compensator needs a quadrature."""

    pull: float = 2.0
    temperature: float = 0.1
    rate: float = 0.5

    def mean_field_drift(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return self.pull * (1 + 0.5 * jnp.cos(t)) * (mu.mean() - x)

    def diffusion(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return jnp.sqrt(2 * self.temperature)

    def levy_measure(self) -> mv.CompoundPoisson:
        return mv.CompoundPoisson(self.rate, mv.Normal(-0.1, 0.3))

    def jump(self, t: Array, x: Array, mu: mv.Measure, z: Array) -> Array:
        return x * jnp.expm1(z)


class Rotors(Banks):
    """Kuramoto's coupling, which needs two means of functions."""

    def mean_field_drift(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return self.pull * (jnp.cos(x) * mu.expect(jnp.sin) - jnp.sin(x) * mu.expect(jnp.cos))

    def jump(self, t: Array, x: Array, mu: mv.Measure, z: Array) -> Array:
        return z


class Herd(Banks):
    """Noise that goes by the variance."""

    def diffusion(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return jnp.sqrt(self.temperature + 0.1 * mu.var())


class Neurons(Banks):
    """A firing rate that depends on the state."""

    def levy_measure(self) -> mv.CompoundPoisson:
        def rate(t: Array, x: Array, mu: mv.Measure) -> Array:
            return 3 * jax.nn.sigmoid(4 * (x - 1))

        return mv.CompoundPoisson(rate, mv.PointMass(1.0), bound=3.0, compensated=False)

    def jump(self, t: Array, x: Array, mu: mv.Measure, z: Array) -> Array:
        return -x


class Claims(Banks):
    """Two sources of jumps, of which one draws its marks from a table."""

    def levy_measure(self) -> tuple[mv.CompoundPoisson, ...]:
        sizes = mv.Discrete([-1.0, 0.5, 2.0], [0.2, 0.5, 0.3])
        return mv.CompoundPoisson(self.rate, mv.Laplace(0.0, 0.1)), mv.CompoundPoisson(1.0, sizes)

    def jump(self, t: Array, x: Array, mu: mv.Measure, z: tuple[Array, Array]) -> tuple[Array, ...]:
        return x * z[0], z[1]


class Smile(Banks):
    """A volatility that is read from a table."""

    def diffusion(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        knots = np.linspace(-2, 2, 50)
        return jnp.interp(x, knots, 0.2 + 0.1 * knots**2)


class Ranks(Banks):
    """A drift that goes by rank."""

    def mean_field_drift(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return self.pull * (1 - 2 * mu.cdf(x))


class Oscillators(Banks):
    """Two coordinates, built with `jnp.array`."""

    growth = 2

    def local_drift(self, t: Array, x: Array) -> Array:
        return jnp.array([x[0] - x[0] ** 3 / 3 - x[1], 0.08 * (x[0] + 0.7 - 0.8 * x[1])])

    def jump(self, t: Array, x: Array, mu: mv.Measure, z: Array) -> Array:
        return jnp.array([z, 0.0])


class Crowd(Banks):
    """A smooth force, summed on a grid."""

    def mean_field_drift(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return mu.convolve(lambda r: -self.pull * r * jnp.exp(-r * r), x, method=mv.ParticleMesh())


class Swarm(Banks):
    """A force between all pairs."""

    def mean_field_drift(self, t: Array, x: Array, mu: mv.Measure) -> Array:
        return mu.convolve(lambda r: -self.pull * r / (1 + r @ r) ** 0.75, x)
