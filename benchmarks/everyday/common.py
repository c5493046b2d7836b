"""Banks with common noise and a tabulated forcing, 200 replicas of 500."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

REPLICAS, N, STEPS, DT, PULL, OWN, SHARED = 200, 500, 128, 2**-7, 2.0, 0.4, 0.3
X0, WORK = cloud(N, spread=0.5), REPLICAS * N * STEPS
KNOTS, FORCING = np.linspace(0, 1, 13, dtype=F), cloud(13, centre=1.0)
PUSH = (DT * np.interp(DT * np.arange(STEPS), KNOTS, FORCING)).astype(F)


class Bank(mv.Model):
    forcing: jax.Array

    def mean_field_drift(self, t, x, mu):
        return PULL * (mu.mean() - x) + jnp.interp(t, KNOTS, self.forcing)

    def diffusion(self, t, x, mu):
        return OWN

    def common_diffusion(self, t, x, mu):
        return SHARED


def summary(x):
    """Only the replicas are independent."""
    return np.stack([np.mean(x, axis=1), np.var(x, axis=1)], axis=1)


def ours():
    sol = mv.solve(Bank(FORCING), X0, t1=STEPS * DT, dt=DT, replicas=REPLICAS, key=KEY)
    return summary(np.asarray(sol.final))


def with_numpy():
    rng, x = generator(), np.tile(X0, (REPLICAS, 1))
    for part in pieces(REPLICAS, 50):
        y = x[part]
        for push in PUSH:
            shift = SHARED * DT**0.5 * rng.standard_normal(len(y), F)
            shift += push + PULL * DT * y.mean(axis=1)
            dw = rng.standard_normal(y.shape, F)
            dw *= OWN * DT**0.5
            y *= 1 - PULL * DT
            y += dw
            y += shift[:, None]
    return summary(x)


@parallel
def with_numba(x, rngs):
    for k in numba.prange(len(rngs)):
        rng, dw = rngs[np.int64(k)], np.empty(N, F)
        for r in range(k, REPLICAS, len(rngs)):
            y = x[r]
            for push in PUSH:
                shift = F(push + PULL * DT / N * y.sum() + SHARED * DT**0.5 * rng.standard_normal())
                normals(rng, dw)
                for i in range(N):
                    y[i] = F(1 - PULL * DT) * y[i] + F(OWN * DT**0.5) * dw[i] + shift
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: summary(with_numba(np.tile(X0, (REPLICAS, 1)), generators())),
}
