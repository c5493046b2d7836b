"""Neurons with delayed inhibition, N = 10^5."""

import collections

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, COUPLING, DELAY, NOISE = 10**5, 256, 2**-7, 3.0, 1.5, 0.5
X0, WORK, TARGET = cloud(N, centre=0.5, spread=0.35), N * STEPS, 3


def ours():
    return mv.solve(mv.models.DelayedInhibition(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.copy()
    rates = collections.deque([np.tanh(x).mean()] * round(DELAY / DT))
    for _ in range(STEPS):
        push, total = F(-COUPLING * DT * rates.popleft()), 0.0
        for part in pieces(N):
            y = x[part]
            total += np.tanh(y).sum()
            noise = rng.standard_normal(len(y), F)
            noise *= NOISE * DT**0.5
            y *= 1 - DT
            y += noise
            y += push
        rates.append(total / N)
    return x


RUNS = {"mvjax": ours, "NumPy": with_numpy}
