"""Three coordinates by `jnp.array`, N = 10^5."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, COUPLING, NOISE = 10**5, 64, 0.002, 2.0, 3.0
X0, WORK, TARGET = cloud(N, 3, centre=2.0), N * STEPS, 4


class Lorenz(mv.Model):
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    coupling: float = COUPLING

    def local_drift(self, t, state):
        x, y, z = state
        return jnp.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def mean_field_drift(self, t, state, mu):
        return jnp.array([self.coupling * (mu.mean()[0] - state[0]), 0.0, 0.0])

    def diffusion(self, t, state, mu):
        return NOISE


def ours():
    return mv.solve(Lorenz(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, state = generator(), X0.T.copy()
    for _ in range(STEPS):
        mean = state[0].mean()
        for part in pieces(N, 2**14):
            x, y, z = state[:, part]
            move = rng.standard_normal((3, len(x)), F)
            move *= NOISE * DT**0.5
            move[0] += 10 * DT * y - (10 + COUPLING) * DT * x + COUPLING * DT * mean
            move[1] += DT * (x * (28 - z) - y)
            move[2] += DT * (x * y - 8 / 3 * z)
            state[:, part] += move
    return state.T


@jax.jit
def with_diffrax(x0):
    def drift(state):
        x, y, z = state
        pull = COUPLING * (x.mean() - x)
        return jnp.stack([10 * (y - x) + pull, x * (28 - z) - y, x * y - 8 / 3 * z])

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), x0.T, KEY, STEPS, DT).T


@parallel
def with_numba(state, rngs):
    h, size, width = F(DT), F(NOISE * DT**0.5), 1000
    for _ in range(STEPS):
        mean = F(state[0].mean())
        for k in numba.prange(len(rngs)):
            dw = np.empty(3 * width, F)
            for start in range(k * width, N, len(rngs) * width):
                normals(rngs[np.int64(k)], dw)
                u, v, w = state[0, start:], state[1, start:], state[2, start:]
                for i in range(width):
                    x, y, z = u[i], v[i], w[i]
                    u[i] += h * (F(10) * (y - x) + F(COUPLING) * (mean - x)) + size * dw[i]
                    v[i] += h * (x * (F(28) - z) - y) + size * dw[width + i]
                    w[i] += h * (x * y - F(8 / 3) * z) + size * dw[2 * width + i]
    return state


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "diffrax": lambda: with_diffrax(X0),
    "Numba": lambda: with_numba(X0.T.copy(), generators()).T,
}
