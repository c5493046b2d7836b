"""A drift of `mu.cdf(x)`, N = 10^5."""

import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, serial
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, PULL, NOISE = 10**5, 32, 0.01, 2.0, 0.5
X0, WORK, TARGET = cloud(N), N * STEPS, 1


class Atlas(mv.Model):
    pull: float = PULL
    noise: float = NOISE

    def mean_field_drift(self, t, x, mu):
        return self.pull * (0.5 - mu.cdf(x))

    def diffusion(self, t, x, mu):
        return self.noise


def ours():
    return mv.solve(Atlas(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def loop(x, rng):
    by_rank = (PULL * DT * (0.5 - np.arange(1, N + 1) / N)).astype(F)
    move = np.empty_like(x)
    for _ in range(STEPS):
        move[np.argsort(x)] = by_rank
        dw = rng.standard_normal(N, F)
        dw *= F(NOISE * DT**0.5)
        x += move
        x += dw
    return x


@jax.jit
def with_diffrax(x0):
    def drift(x):
        return PULL * (0.5 - jnp.searchsorted(jnp.sort(x, stable=False), x, side="right") / N)

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), x0, KEY, STEPS, DT)


compiled_loop = serial(loop)
RUNS = {
    "mvjax": ours,
    "NumPy": lambda: loop(X0.copy(), generator()),
    "diffrax": lambda: with_diffrax(X0),
    "Numba": lambda: compiled_loop(X0.copy(), generator()),
}
