"""Point vortices of both signs with exact pairs, N = 3000."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, inverse_square_sums
from benchmarks.measuring import KEY

N, STEPS, DT, VISCOSITY, EPSILON = 3000, 32, 2**-6, 0.01, 0.02
CIRCULATION = np.tile(F([2, -2]), N // 2)
X0 = cloud(N, 2) * np.tile(F([[0.3], [0.6]]), (N // 2, 1))
WORK, TARGET = N * STEPS, 2


def ours():
    model = mv.models.PointVortices(mv.PerParticle(CIRCULATION), VISCOSITY, EPSILON)
    return mv.solve(model, X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        along, across = DT / (2 * np.pi * N) * inverse_square_sums(x, CIRCULATION, EPSILON)
        x += np.stack([-across, along])
        x += (2 * VISCOSITY * DT) ** 0.5 * rng.standard_normal(x.shape, F)
    return x.T


RUNS = {"mvjax": ours, "NumPy": with_numpy}
