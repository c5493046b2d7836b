"""The gradient of E x² in three drift constants, N = 20,000."""

import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, NOISE, SEEDS = 20_000, 64, 0.02, 0.5, 8
X0, WORK = cloud(N, centre=0.5, spread=0.5), SEEDS * N * STEPS
CONSTANTS, KEYS = np.array([1.0, 0.5, 0.8], F), list(jax.random.split(KEY, SEEDS))


class Switch(mv.Model):
    constants: jax.Array

    def mean_field_drift(self, t, x, mu):
        gain, decay, coupling = self.constants
        return gain * jnp.tanh(x) - decay * x + coupling * (mu.mean() - x)

    def diffusion(self, t, x, mu):
        return NOISE


@jax.jit
@jax.grad
def ours(constants, key):
    return jnp.mean(mv.solve(Switch(constants), X0, t1=STEPS * DT, dt=DT, key=key).final ** 2)


def with_numpy(seed):
    """The adjoint, worked out on paper, over a stored path."""
    (gain, decay, coupling), rng, x, path = CONSTANTS, generator(seed), X0, []
    kept = 1 - DT * (decay + coupling)
    for _ in range(STEPS):
        mean, tanh, new = x.mean(), np.tanh(x), rng.standard_normal(N, F)
        path.append((x, tanh, mean))
        new *= NOISE * DT**0.5
        new += kept * x
        new += DT * gain * tanh
        new += DT * coupling * mean
        x = new
    adjoint, gradient = 2 / N * x, np.zeros(3)
    for x, tanh, mean in reversed(path):
        total, along = adjoint.sum(), adjoint @ x
        gradient += adjoint @ tanh, -along, mean * total - along
        slope = tanh * tanh
        slope *= -DT * gain
        slope += kept + DT * gain
        adjoint *= slope
        adjoint += DT * coupling / N * total
    return DT * gradient


@jax.jit
@jax.jacfwd
def with_diffrax(constants, key):
    """Its fast Brownian path has no reverse mode, and three constants suit forward mode."""
    gain, decay, coupling = constants

    def drift(x):
        return gain * jnp.tanh(x) - decay * x + coupling * (x.mean() - x)

    x = diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), jnp.asarray(X0), key, STEPS, DT)
    return jnp.mean(x**2)


RUNS = {
    "mvjax": lambda: np.array([ours(CONSTANTS, key) for key in KEYS]),
    "NumPy": lambda: np.array([with_numpy(seed) for seed in range(SEEDS)]),
    "diffrax": lambda: np.array([with_diffrax(CONSTANTS, key) for key in KEYS]),
}
