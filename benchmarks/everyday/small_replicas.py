"""Example 1, 4096 replicas of 16."""

import numba
import numpy as np

import mvjax as mv
from benchmarks import peers
from benchmarks.everyday.loops import F, cloud, generators, normals, parallel
from benchmarks.measuring import KEY

REPLICAS, N, STEPS, DT = 4096, 16, 128, 2**-8
X0, WORK, TARGET = cloud(N, spread=0.7), REPLICAS * N * STEPS, 2.5


def ours():
    sol = mv.solve(mv.models.Example1(), X0, t1=STEPS * DT, dt=DT, replicas=REPLICAS, key=KEY)
    return np.ravel(sol.final)


def with_numpy():
    x0 = np.tile(X0[:, None], (REPLICAS, 1, 1))
    return peers.numpy_sparse(peers.EXAMPLES[1], x0, STEPS, DT).ravel()


@parallel
def with_numba(x, rngs):
    """Each thread has its own replicas, and waits from one jump among them to the next."""
    for k in numba.prange(len(rngs)):
        rng, noise = rngs[np.int64(k)], np.empty(N, F)
        wait = rng.exponential() / DT
        for r in range(k, REPLICAS, len(rngs)):
            y = x[r]
            for _ in range(STEPS):
                normals(rng, noise)
                pull = F(0.05 * DT / N) * y.sum()
                for i in range(N):
                    square = y[i] * y[i]
                    drift = F(-4 * DT) * (F(1) + square) * y[i] / (F(1) + F(DT**0.5) * square)
                    noise[i] = drift + pull + (F(1.5) + F(0.4) * y[i]) * F(DT**0.5) * noise[i]
                while wait < N:
                    noise[int(wait)] += np.sin(y[int(wait)]) * 0.2 * rng.standard_normal()
                    wait += rng.exponential() / DT
                wait -= N
                for i in range(N):
                    y[i] += noise[i]
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(np.tile(X0, (REPLICAS, 1)), generators()).ravel(),
}
