"""A rate network with unlike gains, N = 10,000, observed at 100 of 1000 steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel
from benchmarks.measuring import KEY

N, STEPS, DT, EVERY, COUPLING, NOISE = 10_000, 1000, 0.01, 10, 0.8, 0.4
X0, GAINS, WORK = cloud(N), np.linspace(0.5, 1.5, N, dtype=F), N * STEPS


class Unit(mv.Model):
    gain: Any

    def mean_field_drift(self, t, x, mu):
        return self.gain * (COUPLING * mu.expect(jax.nn.sigmoid) + jnp.cos(t)) - x

    def diffusion(self, t, x, mu):
        return NOISE


def activity(t, mu):
    return mu.expect(jax.nn.sigmoid)


def ours():
    ts = DT * np.arange(EVERY, STEPS + 1, EVERY)
    options = {"t1": ts[-1], "dt": DT, "save_at": ts, "observe": activity, "key": KEY}
    return mv.solve(Unit(mv.PerParticle(GAINS)), X0, **options).final


def with_numpy():
    rng, x, seen, work = generator(), X0.copy(), np.empty(STEPS // EVERY), np.empty(N, F)
    for step in range(STEPS):
        np.multiply(x, 0.5, out=work)
        seen[step // EVERY] = rate = 0.5 + 0.5 * np.tanh(work, out=work).mean()
        x *= 1 - DT
        x += np.multiply(GAINS, F(DT * (COUPLING * rate + np.cos(step * DT))), out=work)
        x += np.multiply(rng.standard_normal(dtype=F, out=work), NOISE * DT**0.5, out=work)
    return x


@parallel
def with_numba(x, gains, rngs):
    seen, noise, width = np.empty(STEPS // EVERY), np.empty_like(x), N // len(rngs) + 1
    for step in range(STEPS):
        total = F(0)
        for i in numba.prange(N):
            total += F(1) / (F(1) + np.exp(-x[i]))
        seen[step // EVERY] = total / N
        push = F(DT * (COUPLING * total / N + np.cos(step * DT)))
        for k in numba.prange(len(rngs)):
            part = slice(k * width, (k + 1) * width)
            y, gain, dw = x[part], gains[part], normals(rngs[np.int64(k)], noise[part])
            for i in range(len(y)):
                y[i] = F(1 - DT) * y[i] + gain[i] * push + F(NOISE * DT**0.5) * dw[i]
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(X0.copy(), GAINS, generators()),
}
