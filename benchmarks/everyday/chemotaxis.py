"""Keller-Segel with exact pairs, N = 3000."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, inverse_square_sums
from benchmarks.measuring import KEY

N, STEPS, DT, CHI, EPSILON = 3000, 32, 2**-7, 4 * np.pi, 0.02
X0, WORK, TARGET = cloud(N, 2), N * STEPS, 2


def ours():
    return mv.solve(mv.models.KellerSegel(CHI, EPSILON), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        x -= DT * CHI / (2 * np.pi * N) * inverse_square_sums(x, F(1), EPSILON)
        x += (2 * DT) ** 0.5 * rng.standard_normal(x.shape, F)
    return x.T


RUNS = {"mvjax": ours, "NumPy": with_numpy}
