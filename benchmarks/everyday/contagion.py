"""Default contagion, with the bridge, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, ALPHA = 10**5, 128, 2**-7, 0.5
X0, WORK, TARGET = np.ones(N, F), N * STEPS, 2


def ours():
    return mv.solve(mv.models.DefaultContagion(ALPHA), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    """Only the survivors are kept, and only those near the wall draw for the bridge."""
    rng, parts, lost = generator(), [X0[part] for part in pieces(N)], 0
    for _ in range(STEPS):
        shift, lost = F(ALPHA * lost / N), 0
        for k, x in enumerate(parts):
            y = rng.standard_normal(len(x), F)
            y *= DT**0.5
            y += x
            y -= shift
            near = np.flatnonzero((product := x * y) < 8 * DT)
            hit = near[product[near] < DT / 2 * rng.standard_exponential(len(near), F)]
            parts[k], lost = np.delete(y, hit), lost + len(hit)
    survivors = np.concatenate(parts)
    return np.pad(survivors, (0, N - len(survivors)))


RUNS = {"mvjax": ours, "NumPy": with_numpy}
