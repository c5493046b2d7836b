"""Run and tumble with thermal noise, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, RATE = 10**5, 512, 2**-7, 0.5
X0 = {"place": np.zeros(N, F), "direction": np.resize(np.array([-1, 1], np.int32), N)}
WORK, TARGET = N * STEPS, 3


def ours():
    final = mv.solve(mv.models.RunAndTumble(), X0, t1=STEPS * DT, dt=DT, key=KEY).final
    return final["place"]


def with_numpy(noise=0.1):
    """It draws jumps only for the particles that turn."""
    rng, x, move = generator(), X0["place"].copy(), DT * X0["direction"].astype(F)
    for _ in range(STEPS):
        pull = DT * x.mean()
        x *= 1 - DT
        x += move
        x += pull
        for part in pieces(N) if noise else ():
            kicks = rng.standard_normal(len(x[part]), F)
            kicks *= noise * DT**0.5
            x[part] += kicks
        move[rng.integers(N, size=rng.poisson(N * RATE * DT))] *= -1
    return x


RUNS = {"mvjax": ours, "NumPy": with_numpy}
