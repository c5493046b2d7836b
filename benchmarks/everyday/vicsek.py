"""Vicsek with about 40 neighbours, beside SciPy's k-d tree, N = 20,000."""

import numpy as np
from scipy.spatial import cKDTree

import mvjax as mv
from benchmarks.everyday.loops import F, generator
from benchmarks.measuring import KEY

N, STEPS, DT, SIDE, SPEED, COUPLING, NOISE = 20_000, 32, 2**-4, 40.0, 0.5, 2.0, 1.0
X0 = np.random.default_rng(1).uniform([0, 0, -1], [SIDE, SIDE, 1], (N, 3)).astype(F)
WORK, TARGET = N * STEPS, 2


def ours():
    return mv.solve(mv.models.Vicsek(length=SIDE), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, place, angle = generator(), X0[:, :2].astype(float), X0[:, 2].copy()
    for _ in range(STEPS):
        tree = cKDTree(place, boxsize=SIDE, balanced_tree=False, compact_nodes=False)
        i, j = tree.query_pairs(1.0, output_type="ndarray").T.copy()
        pull = np.sin(angle[j] - angle[i])
        near = 1 + np.bincount(i, minlength=N) + np.bincount(j, minlength=N)
        turn = (np.bincount(i, pull, N) - np.bincount(j, pull, N)) / near
        place = (place + SPEED * DT * np.c_[np.cos(angle), np.sin(angle)]) % SIDE
        angle += COUPLING * DT * turn + NOISE * DT**0.5 * rng.standard_normal(N, F)
    return np.c_[place, angle]


RUNS = {"mvjax": ours, "NumPy": with_numpy}
