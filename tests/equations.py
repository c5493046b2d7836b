"""Small equations with known answers, whose units are parameters so that they compile once."""

import jax.numpy as jnp
import numpy as np

import mvjax as mv

WELL_VARIANCE = 0.893465  # Of the density exp(y² - y⁴/2), by quadrature.


class Well(mv.Model):
    """dy = (y - y³ + c (E y - y)) ds + dB, for y = (x - origin) / unit and s = t / clock."""

    unit: float = 1.0
    origin: float = 0.0
    clock: float = 1.0
    coupling: float = 0.0
    growth = 2

    def local_drift(self, t, x):
        y = (x - self.origin) / self.unit
        return self.unit * (y - y**3) / self.clock

    def mean_field_drift(self, t, x, mu):
        return self.coupling * (mu.mean() - x) / self.clock

    def diffusion(self, t, x, mu):
        return self.unit / jnp.sqrt(self.clock)

    def law(self, mean, scale):
        return mv.Normal(self.origin + self.unit * mean, self.unit * scale)

    def plain(self, x):
        return (np.asarray(x, float) - self.origin) / self.unit


class Linear(mv.Model):
    """dx = (a x + push + b E x) dt + sigma dB, with a number or a matrix for a."""

    a: float = 0.0
    b: float = 0.0
    push: float = 0.0
    sigma: float = 1.0

    def local_drift(self, t, x):
        return jnp.dot(self.a, x) + self.push

    def mean_field_drift(self, t, x, mu):
        return self.b * mu.mean()

    def diffusion(self, t, x, mu):
        return self.sigma


class Stiff(mv.Model):
    """dx = (-k x - cubic x³) dt + dB. For a large k its stationary variance is 1 / 2k."""

    k: float = 1000.0
    cubic: float = 1.0
    growth = 2

    def local_drift(self, t, x):
        return -self.k * x - self.cubic * x**3

    def diffusion(self, t, x, mu):
        return 1.0


class Logistic(mv.Model):
    growth = 1

    def local_drift(self, t, x):
        return x * (1 - x / 1000)


class Forced(mv.Model):
    def local_drift(self, t, x):
        return jnp.cos(t)


SPIN = np.array([[-1.0, 50.0], [-50.0, -1.0]])  # With unit noise, both variances tend to 1/2.


class Flips(mv.Model):
    """A velocity that is reversed at the times of a Poisson process, and so keeps its size."""

    rate: float = 2.0
    origin: float = 0.0
    common: bool = False

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.PointMass(1.0), False, common=self.common)

    def jump(self, t, x, mu, z):
        return -2 * (x - self.origin)


class Births(mv.Model):
    """Births at 0.1 X and deaths at 0.11 X, for X up to `most`.

    By the SBML stochastic test suite, at t = 50 the mean and the deviation are 6.06531 and 7.07932
    from 10, and 60.65307 and 22.38677 from 100.
    """

    most: float = 120.0
    floor: float = -np.inf

    def levy_measure(self):
        def source(rate, change):
            return mv.CompoundPoisson(
                lambda t, x, mu: rate * jnp.maximum(x.ravel()[0], self.floor),
                mv.PointMass(change),
                compensated=False,
                bound=rate * self.most,
            )

        return source(0.1, 1.0), source(0.11, -1.0)

    def jump(self, t, x, mu, z):
        return z
