"""The loops that one would write in plain JAX. Particles lie along the last axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Step = Callable[[Array, Array, float], Array]


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def simulate(step: Step, x0: Array, steps: int, dt: float, key: Array) -> Array:
    return lax.scan(lambda x, key: (step(x, key, dt), None), x0, jax.random.split(key, steps))[0]


def example1(x: Array, key: Array, dt: float) -> Array:
    """Tamed Euler. The sum of a step's normal marks is one normal."""
    brownian_key, count_key, mark_key = jax.random.split(key, 3)
    drift = -4 * (x + x**3) / (1 + dt**0.5 * x**2) + 0.05 * x.mean(-1, keepdims=True)
    dw = dt**0.5 * jax.random.normal(brownian_key, x.shape)
    count = jax.random.poisson(count_key, dt, x.shape)
    marks = 0.2 * jnp.sqrt(count) * jax.random.normal(mark_key, x.shape)
    return x + drift * dt + (1.5 + 0.4 * x) * dw + jnp.sin(x) * marks


def kuramoto(x: Array, key: Array, dt: float) -> Array:
    sine, cosine = jnp.sin(x), jnp.cos(x)
    drift = 2 * (sine.mean() * cosine - cosine.mean() * sine)
    return x + drift * dt + dt**0.5 * jax.random.normal(key, x.shape)
