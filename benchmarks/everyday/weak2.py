"""A double well with jumps by `TamedWeak2`, N = 10^5."""

import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, RATE, MARK, NOISE = 10**5, 64, 0.02, 2.0, 0.3, 0.5
X0, WORK = cloud(N, centre=0.3, spread=0.5), N * STEPS


class Well(mv.Model):
    growth = 2

    def local_drift(self, t, x):
        return x - x**3

    def mean_field_drift(self, t, x, mu):
        return mu.mean() - x

    def diffusion(self, t, x, mu):
        return NOISE

    def levy_measure(self):
        return mv.CompoundPoisson(RATE, mv.Normal(0.0, MARK))

    def jump(self, t, x, mu, z):
        return z


def ours():
    return mv.solve(Well(), X0, t1=STEPS * DT, dt=DT, scheme=mv.TamedWeak2(), key=KEY).final


def with_numpy():
    """The same splitting, untamed. The drifts add up to E x - x³, and the noises commute."""
    rng, x, halfway = generator(), X0.copy(), np.empty(N, F)

    def push(start, at, h, out):
        mean = at.mean()
        for part in pieces(N):
            move = at[part] * at[part]
            move *= at[part]
            move -= mean
            move *= h
            np.subtract(start[part], move, out=out[part])

    for _ in range(STEPS):
        push(x, x, DT / 4, halfway), push(x, halfway, DT / 2, x)
        hit = rng.integers(N, size=rng.poisson(N * RATE * DT))
        np.add.at(x, hit, MARK * rng.standard_normal(len(hit), F))
        dw = rng.standard_normal(dtype=F, out=halfway)
        dw *= NOISE * DT**0.5
        x += dw
        push(x, x, DT / 4, halfway), push(x, halfway, DT / 2, x)
    return x


@parallel
def numba_push(start, at, h, mean, out):
    total = F(0)
    for i in numba.prange(N):
        out[i] = start[i] + F(h) * (mean - at[i] * at[i] * at[i])
        total += out[i]
    return F(total / N)


@parallel
def with_numba(x, rngs):
    halfway, width, mean = np.empty_like(x), N // len(rngs) + 1, F(x.mean())
    for _ in range(STEPS):
        numba_push(x, halfway, DT / 2, numba_push(x, x, DT / 4, mean, halfway), x)
        for k in numba.prange(len(rngs)):
            rng, y = rngs[np.int64(k)], x[k * width : (k + 1) * width]
            dw = normals(rng, halfway[k * width : (k + 1) * width])
            for i in range(len(y)):
                y[i] += F(NOISE * DT**0.5) * dw[i]
            for _jump in range(rng.poisson(len(y) * RATE * DT)):
                y[int(rng.random() * len(y))] += MARK * rng.standard_normal()
        mean = numba_push(x, halfway, DT / 2, numba_push(x, x, DT / 4, F(x.mean()), halfway), x)
    return x


RUNS = {"mvjax": ours, "NumPy": with_numpy, "Numba": lambda: with_numba(X0.copy(), generators())}
