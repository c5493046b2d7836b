"""Neurons whose firing rate depends on their state, N = 10^5."""

import jax
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, MOST, NOISE = 10**5, 64, 0.01, 10.0, 0.3
X0, WORK = cloud(N, centre=0.5, spread=0.3), N * STEPS


class Neuron(mv.Model):
    current: float = 1.5

    def mean_field_drift(self, t, x, mu):
        return self.current - x + 0.5 * mu.mean()

    def diffusion(self, t, x, mu):
        return NOISE

    def levy_measure(self):
        def rate(t, x, mu):
            return MOST * jax.nn.sigmoid(4 * (x - 1))

        return mv.CompoundPoisson(rate, mv.PointMass(1.0), bound=MOST, compensated=False)

    def jump(self, t, x, mu, z):
        return -x


def ours():
    return mv.solve(Neuron(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.copy()
    for _ in range(STEPS):
        hit = rng.integers(N, size=rng.poisson(N * MOST * DT))
        hit = hit[rng.random(len(hit), F) * (1 + np.exp(4 - 4 * x[hit])) < 1]
        jump, push = -x[hit], DT * (1.5 + 0.5 * x.mean())
        for part in pieces(N):
            y = x[part]
            dw = rng.standard_normal(len(y), F)
            dw *= NOISE * DT**0.5
            y *= 1 - DT
            y += dw
            y += push
        np.add.at(x, hit, jump)
    return x


@parallel
def with_numba(x, rngs):
    change, width = np.empty_like(x), N // len(rngs) + 1
    for _ in range(STEPS):
        push = F(DT * (1.5 + 0.5 * x.mean()))
        for k in numba.prange(len(rngs)):
            rng, y = rngs[np.int64(k)], x[k * width : (k + 1) * width]
            move = normals(rng, change[k * width : (k + 1) * width])
            for i in range(len(y)):
                move[i] = F(NOISE * DT**0.5) * move[i] + push - F(DT) * y[i]
            for _jump in range(rng.poisson(len(y) * MOST * DT)):
                i = int(rng.random() * len(y))
                if rng.random() * (1 + np.exp(4 - 4 * y[i])) < 1:
                    move[i] -= y[i]
            for i in range(len(y)):
                y[i] += move[i]
    return x


RUNS = {"mvjax": ours, "NumPy": with_numpy, "Numba": lambda: with_numba(X0.copy(), generators())}
