"""Local volatility, N = 20,000, all saved at each of 252 steps."""

import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel
from benchmarks.measuring import KEY

N, STEPS, DT, POWER, VOLATILITY = 20_000, 252, 1 / 252, 0.7, 0.8
X0, WORK = cloud(N, centre=100.0, spread=5.0), N * STEPS
LOOKED_AT = [0, 100, -1]


class Price(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return 0.05 * x + 0.5 * (mu.mean() - x)

    def diffusion(self, t, x, mu):
        return VOLATILITY * jnp.abs(x) ** POWER


def ours():
    sol = mv.solve(Price(), X0, t1=1, dt=DT, save_at=np.linspace(DT, 1, STEPS), key=KEY)
    return np.asarray(sol.xs)[LOOKED_AT].T


def with_numpy():
    rng, xs, x = generator(), np.empty((STEPS, N), F), X0
    for step in range(STEPS):
        new, size = xs[step], np.abs(x)
        np.log(size, out=size)
        size *= POWER
        np.exp(size, out=size)
        rng.standard_normal(dtype=F, out=new)
        new *= size
        new *= VOLATILITY * DT**0.5
        new += (1 - 0.45 * DT) * x
        new += 0.5 * DT * x.mean()
        x = new
    return xs[LOOKED_AT].T


@parallel
def with_numba(x0, rngs):
    xs, width = np.empty((STEPS, N), F), N // len(rngs) + 1
    for step in range(STEPS):
        x = xs[step - 1] if step else x0
        pull = F(0.5 * DT * x.mean())
        for k in numba.prange(len(rngs)):
            old, new = x[k * width : (k + 1) * width], xs[step, k * width : (k + 1) * width]
            normals(rngs[np.int64(k)], new)
            for i in range(len(new)):
                size = F(VOLATILITY * DT**0.5) * abs(old[i]) ** F(POWER)
                new[i] = F(1 - 0.45 * DT) * old[i] + pull + size * new[i]
    return xs


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(X0, generators())[LOOKED_AT].T,
}
