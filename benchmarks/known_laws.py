"""Models whose mean and variance at t1 are known, from closed forms or quadrature."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg

import mvjax as mv
from benchmarks.step_check.cases import equation

EULER, WEAK2, IMPLICIT = mv.TamedEuler(), mv.TamedWeak2(), mv.SemiImplicit()


class Known(NamedTuple):
    """The `mean` and `variance` are those of the first coordinate."""

    model: mv.Model
    start: Any
    t1: float
    scheme: mv.Scheme
    mean: float
    variance: float
    travel: float = 0.0  # How far the mean ranges.

    def errors(self, x):
        """In the mean, beside the spread or the travel, and in the spread."""
        x, spread = np.asarray(x, float).reshape(len(x), -1)[:, 0], self.variance**0.5
        return (x.mean() - self.mean) / max(spread, self.travel), x.std() / spread - 1


def linear_with_jumps():
    a, b, square = -2.0, 1.0, 0.25 + 3 * (0.2**2 + 0.3**2)
    jumps = mv.CompoundPoisson(3.0, mv.Normal(0.2, 0.3))
    model = equation(
        lambda t, x: a * x, lambda t, x: 0.5, lambda x, mu: b * mu.mean(), jumps, lambda x, z: z
    )
    mean = math.exp(2 * (a + b))
    variance = square * math.expm1(4 * a) / (2 * a)
    return Known(model, mv.PointMass(1.0), 2, EULER, mean, variance, 1 - mean)


def geometric(rate, sigma, t1, scheme):
    model, mean = equation(lambda t, x: rate * x, lambda t, x: sigma * x), math.exp(rate * t1)
    variance = mean**2 * math.expm1(sigma**2 * t1)
    return Known(model, mv.PointMass(1.0), t1, scheme, mean, variance, mean - 1)


def forced():
    w, kept = 2 * math.pi, math.exp(-0.1 * 3)
    model = equation(lambda t, x: 10 * jnp.cos(w * t) - 0.1 * x, lambda t, x: 0.2)
    mean = 10 * 0.1 * (1 - kept) / (0.1**2 + w**2)
    return Known(model, mv.PointMass(0.0), 3, WEAK2, mean, 0.04 * (1 - kept**2) / 0.2, 20 / w)


def pulse():
    model = equation(
        lambda t, x: jnp.where((t > 4.3) & (t < 4.301), 1000.0, 0.0) - x, lambda t, x: 0.3
    )
    mean = 1000 * (math.exp(-0.699) - math.exp(-0.7))
    return Known(model, mv.PointMass(0.0), 5, WEAK2, mean, -0.045 * math.expm1(-10), 1.0)


def spring():
    matrix = np.array([[0, 1], [-4, -0.5]])
    model = equation(lambda t, x: matrix @ x, lambda t, x: [0.0, 1.0])
    variance = integrate.quad(lambda t: linalg.expm(matrix * t)[0, 1] ** 2, 0, 3)[0]
    mean = linalg.expm(3 * matrix)[0, 0]
    return Known(model, mv.PointMass(jnp.array([1.0, 0.0])), 3, EULER, mean, variance, 1.67)


def square_root():
    kappa, theta, xi, kept = 2.0, 0.3, 0.5, math.exp(-2.0)
    model = equation(
        lambda t, x: kappa * (theta - x), lambda t, x: xi * jnp.sqrt(jnp.maximum(x, 0))
    )
    variance = xi**2 / kappa * (1 - kept) * (kept + theta * (1 - kept) / 2)
    mean = theta + (1 - theta) * kept
    return Known(model, mv.PointMass(1.0), 1, mv.TamedMilstein(), mean, variance, 1 - mean)


def births():
    def source(rate, change):
        def intensity(t, x, mu):
            return rate * jnp.clip(x, 0, 120)

        marks = mv.PointMass(change)
        return mv.CompoundPoisson(intensity, marks, compensated=False, bound=120 * rate)

    members = {
        "levy_measure": lambda self: (source(0.1, 1.0), source(0.3, -1.0)),
        "jump": lambda self, t, x, mu, z: z,
    }
    kept = math.exp(-0.2 * 3)
    variance = 20 * 2 * kept * (1 - kept)
    return Known(equation(**members), mv.PointMass(20.0), 3, EULER, 20 * kept, variance, 9.02)


def reflected():
    """Its stationary law is half of a normal one."""
    model = equation(lambda t, x: -x, lambda t, x: 1.0, walls=mv.Reflect(low=0.0))
    return Known(model, mv.PointMass(0.5), 6, EULER, math.pi**-0.5, 0.5 - 1 / math.pi)


def absorbed():
    """By images, as the drift is odd. Particles at the wall add nothing to either moment."""
    model = equation(lambda t, x: -x, lambda t, x: 1.0, walls=mv.Absorb(low=0.0))
    centre, variance = math.exp(-1), -math.expm1(-2) / 2

    def density(x):
        images = (math.exp(-((x - c) ** 2) / (2 * variance)) for c in (centre, -centre))
        return (next(images) - next(images)) / math.sqrt(2 * math.pi * variance)

    square = integrate.quad(lambda x: x * x * density(x), 0, 20)[0]
    return Known(model, mv.PointMass(1.0), 1, EULER, centre, square - centre**2, 1 - centre)


def stiff():
    """The stationary law is within 1e-6 of normal."""
    model = equation(lambda t, x: -1000 * x - x**3, lambda t, x: 1.0)
    return Known(model, mv.PointMass(1.0), 1, IMPLICIT, 0.0, 5e-4)


def far_start():
    """By t1 it is stationary, with a density in proportion to exp(-x⁴ / 2)."""
    model = equation(lambda t, x: -(x**3), lambda t, x: 1.0, growth=2)
    variance = 2**0.5 * math.gamma(0.75) / math.gamma(0.25)
    return Known(model, mv.PointMass(1000.0), 12, WEAK2, 0.0, variance)


KNOWN = {
    "linear, with jumps and a mean field": linear_with_jumps(),
    "exponential growth": geometric(2.0, 0.2, 3, EULER),
    "a martingale with multiplicative noise": geometric(0.0, 0.6, 1, EULER),
    "periodic forcing": forced(),
    "a pulse of 1/5000 of the run": pulse(),
    "a damped spring": spring(),
    "a square-root process": square_root(),
    "births and deaths": births(),
    "a reflecting wall": reflected(),
    "an absorbing wall": absorbed(),
    "a stiff drift": stiff(),
    "a cubic well, from 1000": far_start(),
    # Its stationary law, from the Fokker-Planck equation with its jump integral.
    "the paper's Example 1": Known(
        mv.models.Example1(), mv.Normal(), 5, WEAK2, -0.017003, 0.187706
    ),
}
