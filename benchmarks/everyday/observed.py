"""Example 1, N = 2000, two moments at each of 1024 steps."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, normals, serial
from benchmarks.measuring import KEY

N, STEPS, DT = 2000, 1024, 2**-8
X0, WORK, TARGET = cloud(N, spread=0.5), N * STEPS, 4
APART = slice(None, None, 64)  # Moments this far apart are all but independent.


def moments(t, mu):
    return mu.mean(), mu.var()


def ours():
    ts = DT * np.arange(1, STEPS + 1)
    sol = mv.solve(mv.models.Example1(), X0, t1=ts[-1], dt=DT, save_at=ts, observe=moments, key=KEY)
    return np.stack(sol.observed, axis=1)[APART]


def with_numpy():
    rng, x, seen = generator(), X0.copy(), np.empty((STEPS, 2))
    mean = x.mean()
    for step in range(STEPS):
        hit = rng.integers(N, size=rng.poisson(N * DT))
        jump = 0.2 * rng.standard_normal(len(hit), F) * np.sin(x[hit])
        square, dw = x * x, rng.standard_normal(N, F)
        dw *= x * (0.4 * DT**0.5) + 1.5 * DT**0.5
        x += (square * (-4 * DT) - 4 * DT) * x / (1 + DT**0.5 * square)
        x += dw
        x += 0.05 * DT * mean
        np.add.at(x, hit, jump)
        mean = x.sum() / N
        seen[step] = mean, x @ x / N - mean**2
    return seen[APART]


@serial
def with_numba(x, rng):
    seen, change, mean = np.empty((STEPS, 2)), np.empty_like(x), x.sum() / F(N)
    for step in range(STEPS):
        normals(rng, change)
        for i in range(N):
            square = x[i] * x[i]
            drift = F(-4 * DT) * (F(1) + square) * x[i] / (F(1) + F(DT**0.5) * square)
            noise = (F(1.5) + F(0.4) * x[i]) * F(DT**0.5) * change[i]
            change[i] = drift + F(0.05 * DT) * mean + noise
        for _ in range(rng.poisson(N * DT)):
            i = int(rng.random() * N)
            change[i] += np.sin(x[i]) * 0.2 * rng.standard_normal()
        first = second = F(0)
        for i in range(N):
            x[i] += change[i]
            first += x[i]
            second += x[i] * x[i]
        mean = first / F(N)
        seen[step] = mean, second / F(N) - mean * mean
    return seen


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(X0.copy(), generator())[APART],
}
