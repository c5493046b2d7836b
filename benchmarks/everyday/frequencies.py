"""Kuramoto with random frequencies, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, COUPLING, NOISE = 10**5, 128, 0.01, 2.0, 0.3
X0, WORK, TARGET = cloud(N), N * STEPS, 2


def ours():
    model = mv.models.RandomKuramoto(coupling=COUPLING, sigma=NOISE)
    return np.cos(np.asarray(mv.solve(model, X0, t1=STEPS * DT, dt=DT, key=KEY).final))


def with_numpy():
    rng, x = generator(), X0.copy()
    turn, (sin, cos, noise) = (0.5 * DT * rng.standard_cauchy(N)).astype(F), np.empty((3, N), F)
    for _ in range(STEPS):
        mean_sin, mean_cos = np.sin(x, out=sin).mean(), np.cos(x, out=cos).mean()
        for part in pieces(N):
            dw = rng.standard_normal(dtype=F, out=noise[part])
            dw *= NOISE * DT**0.5
            dw += turn[part]
            dw += COUPLING * DT * mean_sin * cos[part]
            dw -= COUPLING * DT * mean_cos * sin[part]
            x[part] += dw
    return np.cos(x)


RUNS = {"mvjax": ours, "NumPy": with_numpy}
