"""Local stochastic volatility by binned regression, N = 10^5."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

import mvjax as mv
from benchmarks.everyday.loops import F, generator
from benchmarks.measuring import KEY

N, STEPS, DT, SIGMA, KAPPA, THETA, XI, RHO = 10**5, 128, 2**-7, 0.2, 1.5, 0.09, 0.5, -0.7
X0, WORK, TARGET = np.tile(F([0, THETA]), (N, 1)), N * STEPS, 2


def ours():
    model = mv.models.LocalStochasticVolatility(SIGMA, KAPPA, THETA, XI, RHO)
    return mv.solve(model, X0, t1=STEPS * DT, dt=DT, key=KEY).final


def conditional(v, x):
    """Each particle goes to one bin, of a quarter of Silverman's bandwidth."""
    width = F(0.9 * N**-0.2 / 4) * x.std() or F(1)
    bins = ((x - x.min()) / width).astype(np.intp)
    sums, counts = (gaussian_filter1d(np.bincount(bins, w) * 1.0, 4) for w in (v, None))
    return (sums / counts.clip(1e-30)).astype(F).clip(1e-30)[bins]


def with_numpy():
    rng, (x, v) = generator(), X0.T.copy()
    for _ in range(STEPS):
        plus = np.maximum(v, 0)
        variance = SIGMA**2 * DT * plus / conditional(plus, x)
        dw, db = rng.standard_normal((2, N), F)
        x += np.sqrt(variance) * dw - variance / 2
        db *= (1 - RHO**2) ** 0.5
        db += RHO * dw
        v += KAPPA * DT * (THETA - plus) + XI * DT**0.5 * np.sqrt(plus) * db
    return np.c_[x, v]


RUNS = {"mvjax": ours, "NumPy": with_numpy}
