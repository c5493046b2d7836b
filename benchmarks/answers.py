"""Questions for `mv.expectation`, each with an answer that no particle has touched."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp

import mvjax as mv
from mvjax import models


class Question(NamedTuple):
    model: mv.Model
    x0: Any
    observe: Any
    t1: float
    exact: float
    unit: float = 1.0  # A tolerance is so many times that of a number near 1.

    def ask(self, key, **options):
        return mv.expectation(*self[:3], t1=self.t1, key=key, **options)


def variance(t, mu):
    return mu.var()


def linear_with_jumps():
    model = models.MeanFieldOU(mark_mean=0.3)
    exact = (0.5**2 + 0.3**2 + 0.5**2) * -np.expm1(-2) / 2 + np.exp(-1)
    return Question(model, mv.PointMass(1.0), lambda t, mu: mu.expect(jnp.square), 1.0, exact)


def strongly_coupled():
    """Desai and Zwanzig's mean, by Fourier collocation of the Fokker-Planck equation."""
    coupling, sigma, x = 3.0, 0.8, np.linspace(-4, 4, 128, endpoint=False)
    wave = 2j * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])

    def slope(t, p):
        flux = np.fft.rfft((x - x**3 + coupling * (p @ x - x)) * p)
        return np.fft.irfft(sigma**2 / 2 * wave**2 * np.fft.rfft(p) - wave * flux)

    start = stats.norm.pdf(x, 0.2, 0.5)
    end = solve_ivp(slope, (0, 2), start / start.sum(), rtol=1e-8, atol=1e-12).y[:, -1]
    model = models.DesaiZwanzig(coupling, sigma)
    return Question(model, mv.Normal(0.2, 0.5), lambda t, mu: mu.mean(), 2.0, end @ x)


def discontinuous_payoff():
    """The chance that Merton's share ends above its start, by his series."""
    sigma, rate, mean, scale, jumps = 0.3, 1.0, -0.1, 0.2, np.arange(30)
    centre = 0.05 - sigma**2 / 2 - rate * np.expm1(mean + scale**2 / 2) + jumps * mean
    above = special.ndtr(centre / np.sqrt(sigma**2 + jumps * scale**2))
    model, exact = (
        models.Merton(0.05, sigma, rate, mean, scale),
        stats.poisson.pmf(jumps, rate) @ above,
    )
    return Question(model, mv.PointMass(1.0), lambda t, mu: mu.expect(lambda x: x > 1), 1.0, exact)


def first_passage():
    """The share of banks that default, from a Volterra equation that is good to 1e-6."""
    model = models.DefaultContagion()
    return Question(model, mv.PointMass(1.0), lambda t, mu: mu.absorbed(), 1.0, 0.378761)


class Heston(mv.Model):
    """The price and its variance, written as QuantLib's tests state them."""

    reversion: float
    level: float
    xi: float
    rho: float
    carry: float = 0.0

    def local_drift(self, t, x):
        return jnp.array([self.carry * x[0], self.reversion * (self.level - x[1])])

    def diffusion(self, t, x, mu):
        mix = jnp.array([[x[0], 0.0], [self.xi * self.rho, self.xi * jnp.sqrt(1 - self.rho**2)]])
        return jnp.sqrt(jnp.maximum(x[1], 0)) * mix


def heston_call(model, variance, strike, t1, interest, *answer):
    def call(t, mu):
        return jnp.exp(-interest * t) * mu.expect(lambda x: jnp.maximum(x[0] - strike, 0))

    return Question(model, mv.PointMass([100.0, variance]), call, t1, *answer)


def heston_of_lewis():
    """The price is from QuantLib's tests, by Fourier inversion."""
    return heston_call(Heston(4.0, 0.25, 1.0, -0.5, -0.01), 0.04, 100, 1.0, 0.01, 16.070155, 50)


def heston_of_kahl_and_jaeckel():
    """Also from QuantLib's tests. The variance spends most of its time near 0."""
    return heston_call(Heston(1.0, 0.16, 2.0, -0.8), 0.16, 200, 10.0, 0.0, 4.95212, 400)


class Share(mv.Model):
    sigma: float = 0.2

    def diffusion(self, t, x, mu):
        return self.sigma * x


class Firing(mv.Model):
    sigma: float = 1.0

    def diffusion(self, t, x, mu):
        return self.sigma

    def boundary(self):
        return mv.Reset(high=1.0, to=0.0)


def slope_of_a_digital():
    def has_risen(t, mu):
        return mu.expect(lambda x: x > 100)

    return Question(Share(), mv.PointMass(100.0), has_risen, 1.0, 0.0198476), "x0"


def slope_of_absorption():
    banks, start = models.DefaultContagion(0.0), mv.PointMass(1.0)
    return Question(banks, start, lambda t, mu: mu.absorbed(), 1.0, -0.483941), "x0"


def slope_of_a_reset():
    """The mean is minus the number of resets, and the k-th has come by 1 with 2 Φ(-k / σ)."""
    levels = np.arange(1, 9)
    exact = -2 * levels @ stats.norm.pdf(levels)
    return Question(Firing(), mv.PointMass(0.0), lambda t, mu: mu.mean(), 1.0, exact), "sigma"


def slope_in_a_rate():
    def call(t, mu):
        return jnp.exp(-0.05 * t) * mu.expect(lambda x: jnp.maximum(x - 100, 0))

    return Question(models.Merton(), mv.PointMass(100.0), call, 0.25, 7.90006), "rate"


def slope_with_ranks():
    """The variance of Burgers's equation, whose CDF Cole and Hopf's transform gives."""
    x = np.linspace(-8, 9, 17001)

    def variance_at(sigma):
        right, left = special.log_ndtr(x / sigma), special.log_ndtr((1 - x) / sigma)
        density = np.gradient(special.expit(right - left + (x - 0.5) / sigma**2), x)
        return np.trapezoid((x - 0.5) ** 2 * density, x)

    exact = (variance_at(1.001) - variance_at(0.999)) / 0.002
    return Question(models.Burgers(1.0), mv.PointMass(0.0), variance, 1.0, exact), "sigma"


# A question whose exact answer is a derivative, and the name that it is taken in.
SLOPES = {
    "a discontinuous payoff": slope_of_a_digital,
    "absorption": slope_of_absorption,
    "a reset": slope_of_a_reset,
    "a jump rate": slope_in_a_rate,
    "ranks": slope_with_ranks,
}

QUESTIONS = {
    "linear with jumps": linear_with_jumps,
    "strongly coupled": strongly_coupled,
    "discontinuous payoff": discontinuous_payoff,
    "first passage": first_passage,
    "Heston, Lewis": heston_of_lewis,
    "Heston, Kahl and Jäckel": heston_of_kahl_and_jaeckel,
}
