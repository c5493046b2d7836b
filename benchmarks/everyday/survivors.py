"""Fleming–Viot in an interval, with the bridge, N = 10^5."""

import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, generator, pieces
from benchmarks.measuring import KEY

N, STEPS, DT = 10**5, 256, 2**-10
X0, WORK, TARGET = np.linspace(0.1, 0.9, N, dtype=F), N * STEPS, 3


def ours():
    return mv.solve(mv.models.FlemingViot(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    """Only those near a wall draw for the bridge, and only the dead for a survivor."""
    rng, all_x = generator(), X0.copy()
    for _ in range(STEPS):
        dead = []
        for part in pieces(N):
            x = all_x[part]
            y = rng.standard_normal(len(x), F)
            y *= DT**0.5
            y += x
            near = np.flatnonzero((product := np.minimum(x * y, (1 - x) * (1 - y))) < 8 * DT)
            hit = near[2 * product[near] < DT * rng.standard_exponential(len(near), F)]
            y[hit] = np.nan
            all_x[part] = y
            dead.append(part.start + hit)
        seeking = np.concatenate(dead)
        while len(seeking):
            all_x[seeking] = all_x[rng.integers(N, size=len(seeking))]
            seeking = seeking[np.isnan(all_x[seeking])]
    return all_x


RUNS = {"mvjax": ours, "NumPy": with_numpy}
