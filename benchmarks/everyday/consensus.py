"""Consensus-based optimisation in 10 dimensions, N = 10^4."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator
from benchmarks.measuring import KEY

N, DIM, STEPS, DT, ALPHA, NOISE = 10**4, 10, 128, 2**-7, 0.05, 0.7
X0 = np.random.default_rng(1).uniform(-3, 3, (N, DIM)).astype(F)
WORK, TARGET = N * STEPS, 2


def ours():
    """A small α keeps the consensus from hanging on one particle, so that laws can be compared."""
    model = mv.models.ConsensusOptimisation(alpha=ALPHA, sigma=NOISE)
    return mv.solve(model, X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        cost = (np.square(x - 1) - 10 * np.cos(F(2 * np.pi) * x)).sum(axis=0)
        weights = np.exp(-ALPHA * (cost - cost.min()))
        factor = rng.standard_normal(x.shape, F)
        factor *= NOISE * DT**0.5
        factor -= DT
        factor *= x - (x @ weights / weights.sum())[:, None]
        x += factor
    return x.T


RUNS = {"mvjax": ours, "NumPy": with_numpy}
