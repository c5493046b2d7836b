"""SIR agents on a circle, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, INFECTION, RECOVERY, NOISE = 10**5, 256, 2**-7, 1.0, 0.5, 0.3
X0 = {"angle": np.linspace(-np.pi, np.pi, N, dtype=F), "status": (np.arange(N) < N / 5).astype(int)}
WORK, TARGET = N * STEPS, 3


def ours():
    return mv.solve(mv.models.SIR(), X0, t1=STEPS * DT, dt=DT, key=KEY).final["status"]


def with_numpy():
    """It thins candidates, so that only those draw, and takes sines only of them and of the ill."""
    rng, angle, status = generator(), X0["angle"].copy(), X0["status"].astype(np.int8)
    bound = 2 * INFECTION
    for _ in range(STEPS):
        ill = np.compress(status == 1, angle)
        some = rng.integers(N, size=rng.poisson(N * bound * DT))
        at, were = angle[some], status[some]
        contact = len(ill) + np.cos(at) * np.cos(ill).sum() + np.sin(at) * np.sin(ill).sum()
        rate = np.where(were == 0, INFECTION / N * contact, RECOVERY * (were == 1))
        status[some[bound * rng.random(len(some), F) < rate]] += 1
        for part in pieces(N):
            noise = rng.standard_normal(len(angle[part]), F)
            noise *= NOISE * DT**0.5
            angle[part] += noise
    return status


RUNS = {"mvjax": ours, "NumPy": with_numpy}
