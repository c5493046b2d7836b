"""Kuramoto, N = 10^5."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, COUPLING, NOISE = 10**5, 128, 0.01, 2.0, 0.7
X0, WORK, TARGET = cloud(N, centre=0.5), N * STEPS, 4


class Oscillator(mv.Model):
    coupling: float = COUPLING
    noise: float = NOISE

    def mean_field_drift(self, t, x, mu):
        return self.coupling * (mu.expect(jnp.sin) * jnp.cos(x) - mu.expect(jnp.cos) * jnp.sin(x))

    def diffusion(self, t, x, mu):
        return self.noise


def ours():
    return mv.solve(Oscillator(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.copy()
    sin, cos, noise = np.empty((3, N), F)
    for _ in range(STEPS):
        mean_sin, mean_cos = np.sin(x, out=sin).mean(), np.cos(x, out=cos).mean()
        for part in pieces(N):
            dw = rng.standard_normal(dtype=F, out=noise[part])
            dw *= NOISE * DT**0.5
            dw += COUPLING * DT * mean_sin * cos[part]
            dw -= COUPLING * DT * mean_cos * sin[part]
            x[part] += dw
    return x


@jax.jit
def with_diffrax(x0):
    def drift(x):
        sin, cos = jnp.sin(x), jnp.cos(x)
        return COUPLING * (sin.mean() * cos - cos.mean() * sin)

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), x0, KEY, STEPS, DT)


@parallel
def with_numba(x, rngs):
    sin, cos, noise, width = (
        np.empty_like(x),
        np.empty_like(x),
        np.empty_like(x),
        N // len(rngs) + 1,
    )
    for _ in range(STEPS):
        sum_sin = sum_cos = 0.0
        for i in numba.prange(N):
            sin[i], cos[i] = np.sin(x[i]), np.cos(x[i])
            sum_sin += sin[i]
            sum_cos += cos[i]
        a, b = F(COUPLING * DT * sum_sin / N), F(COUPLING * DT * sum_cos / N)
        for k in numba.prange(len(rngs)):
            normals(rngs[np.int64(k)], noise[k * width : (k + 1) * width])
            for i in range(k * width, min((k + 1) * width, N)):
                x[i] += a * cos[i] - b * sin[i] + F(NOISE * DT**0.5) * noise[i]
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "diffrax": lambda: with_diffrax(X0),
    "Numba": lambda: with_numba(X0.copy(), generators()),
}
