"""d = 32, matrix drift and matrix noise, N = 10^4."""

import jax
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, diffrax_with_matrix, generator, pieces
from benchmarks.measuring import KEY

N, DIM, STEPS, DT, COUPLING = 10**4, 32, 32, 0.01, 0.5
X0, WORK, TARGET = cloud(N, DIM, centre=1.0), N * STEPS, 2.5
DRIFT, NOISE = cloud(2, DIM, DIM, spread=DIM**-0.5)
DRIFT = 0.5 * DRIFT - np.eye(DIM, dtype=F)


class Linear(mv.Model):
    drift: jax.Array
    noise: jax.Array

    def local_drift(self, t, x):
        return self.drift @ x

    def mean_field_drift(self, t, x, mu):
        return COUPLING * (mu.mean() - x)

    def diffusion(self, t, x, mu):
        return self.noise


def ours():
    return mv.solve(Linear(DRIFT, NOISE), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x, weights = generator(), X0.copy(), np.full(N, COUPLING * DT / N, F)
    drift, noise = DT * (DRIFT.T - COUPLING * np.eye(DIM, dtype=F)), DT**0.5 * NOISE.T
    for _ in range(STEPS):
        pull = weights @ x
        for part in pieces(N, 2**10):
            y = x[part]
            y += y @ drift
            y += rng.standard_normal(y.shape, F) @ noise
            y += pull
    return x


@jax.jit
def with_diffrax(x0):
    def drift(x):
        return DRIFT @ x + COUPLING * (x.mean(axis=1, keepdims=True) - x)

    return diffrax_with_matrix(drift, NOISE, x0.T, STEPS, DT).T


RUNS = {"mvjax": ours, "NumPy": with_numpy, "diffrax": lambda: with_diffrax(X0)}
