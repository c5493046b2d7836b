"""A pull to the median and noise by the quartiles, N = 50,000."""

import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, serial
from benchmarks.measuring import KEY

N, STEPS, DT = 50_000, 64, 0.02
X0, WORK = np.exp(cloud(N, spread=0.5)), N * STEPS


class Opinion(mv.Model):
    pull: float = 1.0

    def mean_field_drift(self, t, x, mu):
        return self.pull * jnp.tanh(mu.quantile(0.5) - x)

    def diffusion(self, t, x, mu):
        return 0.2 + 0.3 * (mu.quantile(0.75) - mu.quantile(0.25))


def ours():
    return mv.solve(Opinion(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    """One sort is faster than `np.quantile`."""
    rng, x = generator(), X0.copy()
    for _ in range(STEPS):
        low, median, high = np.sort(x)[[N // 4, N // 2, 3 * N // 4]]
        move, dw = median - x, rng.standard_normal(N, F)
        np.tanh(move, out=move)
        move *= DT
        dw *= DT**0.5 * (0.2 + 0.3 * (high - low))
        x += move
        x += dw
    return x


@serial
def with_numba(x, rng):
    for _ in range(STEPS):
        parted = np.partition(x, (N // 4, N // 2, 3 * N // 4))
        median, size = parted[N // 2], DT**0.5 * (0.2 + 0.3 * (parted[3 * N // 4] - parted[N // 4]))
        for i in range(N):
            x[i] += F(DT) * np.tanh(median - x[i]) + size * rng.standard_normal()
    return x


RUNS = {"mvjax": ours, "NumPy": with_numpy, "Numba": lambda: with_numba(X0.copy(), generator())}
