"""Square-root short rates with upward jumps, N = 10^5."""

import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, LEVEL, NOISE, RATE, JUMP = 10**5, 250, 0.004, 0.04, 0.2, 1.5, 0.02
X0, WORK = abs(cloud(N, centre=0.03, spread=0.01)), N * STEPS


class Rate(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return 2 * (LEVEL - x) + (mu.mean() - x)

    def diffusion(self, t, x, mu):
        return NOISE * jnp.sqrt(jnp.maximum(x, 0))

    def levy_measure(self):
        return mv.CompoundPoisson(RATE, mv.Uniform(0.0, JUMP), compensated=False)

    def jump(self, t, x, mu, z):
        return z


def ours():
    return mv.solve(Rate(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.copy()
    for _ in range(STEPS):
        push = F(DT * (2 * LEVEL + x.mean()))
        for part in pieces(N):
            y = x[part]
            size = np.maximum(y, 0)
            np.sqrt(size, out=size)
            size *= rng.standard_normal(len(y), F)
            size *= NOISE * DT**0.5
            y *= 1 - 3 * DT
            y += size
            y += push
        hit = rng.integers(N, size=rng.poisson(N * RATE * DT))
        np.add.at(x, hit, JUMP * rng.random(len(hit), F))
    return x


@parallel
def with_numba(x, rngs):
    width = N // len(rngs) + 1
    for _ in range(STEPS):
        push = F(DT * (2 * LEVEL + x.mean()))
        for k in numba.prange(len(rngs)):
            rng, y = rngs[np.int64(k)], x[k * width : (k + 1) * width]
            dw = normals(rng, np.empty_like(y))
            for i in range(len(y)):
                size = F(NOISE * DT**0.5) * np.sqrt(max(y[i], F(0)))
                y[i] = F(1 - 3 * DT) * y[i] + push + size * dw[i]
            for _ in range(rng.poisson(len(y) * RATE * DT)):
                y[int(rng.random() * len(y))] += JUMP * rng.random()
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(X0.copy(), generators()),
}
