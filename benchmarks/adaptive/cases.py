"""The equations of the races, each in mvjax's form and in one for diffrax, and their moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import mvjax as mv
from benchmarks.measuring import KEY
from benchmarks.step_check.cases import equation

EULER, WEAK2, IMPLICIT = mv.Euler(), mv.TamedWeak2(), mv.SemiImplicit()


class Case(NamedTuple):
    model: mv.Model
    x0: Any
    times: np.ndarray
    schemes: tuple[mv.Scheme, ...]
    drift: Callable  # Of particles in columns, their mean and their covariance.
    noise: Callable  # Of the covariance. It is a vector, or a matrix.
    tree_depth: int  # Of diffrax's Brownian tree, whose cost goes by it.
    error: Callable  # Of `(times, 2, d)` means and spreads.
    targets: tuple[float, ...] = (0.01,)
    patience: float = 8.0  # After a run of so many seconds, no dearer setting is tried.


def drawn(law, n):
    return mv.solve(mv.Model(), law, n=n, t1=0, dt=1, key=KEY).final


def moments(t, mu):
    return jnp.stack([mu.mean(), jnp.sqrt(mu.var())])


def solved(rates, start, times):
    options = {"t_eval": times, "method": "Radau", "rtol": 1e-9, "atol": 1e-9}
    return integrate.solve_ivp(lambda t, y: rates(y), (0, times[-1]), start, **options).y.T


def far_start(n=100_000):
    """The reference has four times the particles, and 512 even steps between any two times."""
    model = equation(lambda t, x: -(x**3), lambda t, x: 1.0, lambda x, mu: -mu.mean(), growth=2)
    x0, times = drawn(mv.Normal(jnp.full(1, 100.0), 10.0), n), 10.0 ** np.arange(-4, 2)
    x, right = np.tile(x0, (4, 1)), []
    for k, span in enumerate(np.diff(times, prepend=0)):
        options = {"t1": span, "dt": span / 512, "scheme": WEAK2}
        x = mv.solve(model, x, key=jax.random.key(k), **options).final
        right.append([x.mean(axis=0), x.std(axis=0)])
    size = np.abs(right).max(axis=1, keepdims=True)
    return Case(
        *(model, x0, times, (WEAK2, IMPLICIT)),
        drift=lambda x, mean, cov: -mean - x**3,
        noise=lambda cov: jnp.ones(1),
        tree_depth=12,
        error=lambda seen: np.abs((seen - np.array(right)) / size).max(),
    )


def relaxation(n=100_000, epsilon=1e-6):
    """Van der Pol's oscillator, as stiff as Hairer and Wanner have it, through three jumps.

    A pull to their mean keeps the particles together, and so the mean follows the ODE.
    """

    def own(x):
        return [((1 - x[0] ** 2 / 3) * x[0] - x[1]) / epsilon, x[0]]

    noise, start = jnp.array([0.0, 1e-4]), np.array([2.0, -2 / 3])
    model = equation(lambda t, x: own(x), lambda t, x: noise, lambda x, mu: 10 * (mu.mean() - x))
    times = np.array([0.5, 1.2, 2.0, 2.8])
    right = solved(own, start, times)
    return Case(
        *(model, drawn(mv.PointMass(start), n), times, (IMPLICIT,)),
        drift=lambda x, mean, cov: jnp.stack(own(x)) + 10 * (mean - x),
        noise=lambda cov: noise,
        tree_depth=12,
        error=lambda seen: np.abs(seen[:, 0] - right).max(),
        targets=(0.01, 0.003),
        patience=20.0,
    )


def kalman_sampler(n=100_000):
    """Garbuno-Inigo, Hoffmann, Li and Stuart's sampler, from a prior 100 times too wide.

    For a Gaussian posterior its mean and its covariance follow an ODE.
    """
    precision = np.array([[2.0, 1.0], [1.0, 2.0]], np.float32)

    def drift(x, mean, cov):
        return cov @ precision @ (1 - x)

    def root(cov):
        """The symmetric square root of twice a 2 × 2 matrix."""
        size = jnp.sqrt(cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2)
        return (cov + size * jnp.eye(2)) * jnp.sqrt(2 / (jnp.trace(cov) + 2 * size))

    def rates(y):
        mean, cov = y[:2], y[2:].reshape(2, 2)
        return np.append(drift(mean, mean, cov), 2 * (cov - cov @ precision @ cov))

    model = equation(
        b2=lambda x, mu: drift(x, None, mu.cov()), diffusion=lambda self, t, x, mu: root(mu.cov())
    )
    x0, times = drawn(mv.Normal(jnp.zeros(2), 100.0), n), np.array([0.01, 0.1, 1, 3])
    path = solved(rates, np.append(x0.mean(axis=0), np.cov(x0.T)), times)
    right = np.stack([path[:, :2], np.sqrt(path[:, [2, 5]])], axis=1)
    return Case(
        *(model, x0, times, (EULER, WEAK2), drift, root),
        tree_depth=18,
        error=lambda seen: np.abs((seen - right) / right[:, 1:]).max(),
    )


def steady(force, potential, n=100_000, **members):
    """Particles in a well, pulled to their mean. The error is that of their spread."""
    model = equation(
        lambda t, x: force(x), lambda t, x: 1.0, lambda x, mu: mu.mean() - x, **members
    )
    grid = np.linspace(-5, 5, 2001)
    density = np.exp(-2 * potential(grid) - grid**2)
    spread = np.sqrt(np.average(grid**2, weights=density))
    x0 = drawn(mv.Normal(jnp.zeros(1), spread), n)
    return Case(
        *(model, x0, np.array([16.0, 32, 48, 64]), (EULER, WEAK2)),
        drift=lambda x, mean, cov: force(x) + mean - x,
        noise=lambda cov: jnp.ones(1),
        tree_depth=10,
        error=lambda seen: np.abs(seen[:, 1] / spread - 1).max(),
    )


CASES = {
    "A far start under a cubic drift": far_start,
    "A relaxation oscillator": relaxation,
    "An ensemble Kalman sampler": kalman_sampler,
    "A steady state in a quadratic well": lambda: steady(lambda x: -x, lambda x: x**2 / 2),
    "A steady state in a quartic well": lambda: steady(
        lambda x: -(x**3), lambda x: x**4 / 4, growth=2
    ),
}
