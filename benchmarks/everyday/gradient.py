"""The gradient of E x² in three drift constants, N = 20,000."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator
from benchmarks.measuring import KEY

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
@jax.grad
def with_diffrax(constants, key):
    def drift(t, x, constants):
        gain, decay, coupling = constants
        return gain * jnp.tanh(x) - decay * x + coupling * (x.mean() - x)

    class Diagonal(diffrax.ControlTerm):
        def vf_prod(self, t, x, args, dw):
            return NOISE * dw

    path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(X0.shape, F), key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), Diagonal(lambda t, x, args: x, path))
    options = {"max_steps": STEPS + 1, "adjoint": diffrax.DirectAdjoint(), "args": constants}
    sol = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, STEPS * DT, DT, X0, **options)
    return jnp.mean(sol.ys**2)


RUNS = {
    "mvjax": lambda: np.array([ours(CONSTANTS, key) for key in KEYS]),
    "NumPy": lambda: np.array([with_numpy(seed) for seed in range(SEEDS)]),
    "diffrax": lambda: np.array([with_diffrax(CONSTANTS, key) for key in KEYS]),
}
