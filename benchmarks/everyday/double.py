"""FitzHugh-Nagumo neurons in float64, N = 50,000."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, NOISE = 50_000, 64, 0.01, np.array([0.5, 0.1])
X0, WORK, X64 = cloud(N, 2, spread=0.5, dtype=float), N * STEPS, True


class Neuron(mv.Model):
    current: float = 0.4

    def mean_field_drift(self, t, x, mu):
        v, w = x[0], x[1]
        dv = v - v**3 / 3 - w + self.current + 0.5 * (mu.mean()[0] - v)
        return jnp.stack([dv, 0.08 * (v + 0.7 - 0.8 * w)])

    def diffusion(self, t, x, mu):
        return NOISE


def ours():
    return mv.solve(Neuron(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        push = DT * (0.4 + 0.5 * x[0].mean())
        for part in pieces(N, 2**13):
            v, w = x[:, part]
            move = rng.standard_normal((2, len(v)))
            move *= DT**0.5 * NOISE[:, None]
            move[0] += v * (0.5 * DT - DT / 3 * v * v) - DT * w + push
            move[1] += 0.08 * DT * (v + 0.7 - 0.8 * w)
            x[:, part] += move
    return x.T


@jax.jit
def with_diffrax(x0):
    def drift(x):
        v, w = x
        dv = 0.5 * v - v**3 / 3 - w + 0.4 + 0.5 * v.mean()
        return jnp.stack([dv, 0.08 * (v + 0.7 - 0.8 * w)])

    def noise(x):
        return jnp.broadcast_to(NOISE[:, None], x.shape)

    return diffrax_solve(drift, noise, x0.T, KEY, STEPS, DT).T


@parallel
def with_numba(x, rngs):
    width = 1000
    for _ in range(STEPS):
        push = 0.4 + 0.5 * x[0].mean()
        for k in numba.prange(len(rngs)):
            dw = np.empty(2 * width)
            for start in range(k * width, N, len(rngs) * width):
                normals(rngs[np.int64(k)], dw)
                vs, ws = x[0, start:], x[1, start:]
                for i in range(width):
                    v, w = vs[i], ws[i]
                    vs[i] += DT * (0.5 * v - v * v * v / 3 - w + push) + 0.5 * DT**0.5 * dw[i]
                    ws[i] += 0.08 * DT * (v + 0.7 - 0.8 * w) + 0.1 * DT**0.5 * dw[width + i]
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "diffrax": lambda: with_diffrax(X0),
    "Numba": lambda: with_numba(X0.T.copy(), generators()).T,
}
