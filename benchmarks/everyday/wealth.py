"""Bouchaud and Mézard's exchange of wealth, 1000 replicas of 100."""

import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

REPLICAS, N, STEPS, DT, EXCHANGE, NOISE = 1000, 100, 200, 0.01, 1.0, 0.4
X0, WORK = np.ones(N, F), REPLICAS * N * STEPS


class Agent(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return EXCHANGE * (mu.mean() - x)

    def diffusion(self, t, x, mu):
        return NOISE * x


def summary(x):
    """Only the replicas are independent."""
    return np.stack([np.mean(x, axis=1), np.std(x, axis=1)], axis=1)


def ours():
    sol = mv.solve(Agent(), X0, t1=STEPS * DT, dt=DT, replicas=REPLICAS, key=KEY)
    return summary(np.asarray(sol.final))


def with_numpy():
    rng, x = generator(), np.tile(X0, (REPLICAS, 1))
    for part in pieces(REPLICAS, 250):
        y = x[part]
        for _ in range(STEPS):
            share, growth = y.mean(axis=1, keepdims=True), rng.standard_normal(y.shape, F)
            growth *= NOISE * DT**0.5
            growth += 1 - EXCHANGE * DT
            y *= growth
            y += EXCHANGE * DT * share
    return summary(x)


@parallel
def with_numba(x, rngs):
    for k in numba.prange(len(rngs)):
        rng, dw = rngs[np.int64(k)], np.empty(N, F)
        for r in range(k, REPLICAS, len(rngs)):
            y = x[r]
            for _ in range(STEPS):
                share = F(EXCHANGE * DT / N) * y.sum()
                normals(rng, dw)
                for i in range(N):
                    y[i] = y[i] * (F(1 - EXCHANGE * DT) + F(NOISE * DT**0.5) * dw[i]) + share
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: summary(with_numba(np.tile(X0, (REPLICAS, 1)), generators())),
}
