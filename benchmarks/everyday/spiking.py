"""Integrate and fire, with the bridge, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, COUPLING, THRESHOLD, RESET = 10**5, 256, 2**-7, 0.5, 2.0, 1.0
X0, WORK, TARGET = np.linspace(-1, 1, N, dtype=F), N * STEPS, 2


def ours():
    return mv.solve(mv.models.IntegrateAndFire(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    """It follows the gap to the threshold, and only those near it draw for the bridge."""
    rng, gaps, fired = generator(), THRESHOLD - X0, 0
    for _ in range(STEPS):
        shift, fired = F(THRESHOLD * DT - COUPLING * fired / N), 0
        for part in pieces(N):
            x = gaps[part]
            y = rng.standard_normal(len(x), F)
            y *= (2 * DT) ** 0.5
            y += (1 - DT) * x
            y += shift
            near = np.flatnonzero((product := x * y) < 16 * DT)
            hit = near[product[near] < DT * rng.standard_exponential(len(near), F)]
            y[hit] = THRESHOLD - RESET
            gaps[part], fired = y, fired + len(hit)
    return THRESHOLD - gaps


RUNS = {"mvjax": ours, "NumPy": with_numpy}
