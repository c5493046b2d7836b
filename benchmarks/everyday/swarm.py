"""A self-propelled swarm in a plane, four coordinates, N = 50,000."""

import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel, pieces
from benchmarks.measuring import KEY

N, STEPS, DT, ALIGN, NOISE = 50_000, 200, 0.01, 0.5, 0.6
X0, WORK = cloud(N, 4, centre=0.2, spread=0.5), N * STEPS


class Swimmer(mv.Model):
    def mean_field_drift(self, t, x, mu):
        v, gap = x[2:], mu.mean() - x
        return jnp.concatenate([v, (1 - v @ v) * v + gap[:2] + ALIGN * gap[2:]])

    def diffusion(self, t, x, mu):
        return jnp.array([0, 0, NOISE, NOISE])


def summary(x):
    """The swarm's centre wanders, so only what is relative to it can be compared."""
    return x - x.mean(axis=0)


def ours():
    return summary(np.asarray(mv.solve(Swimmer(), X0, t1=STEPS * DT, dt=DT, key=KEY).final))


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        mean = x.mean(axis=1, keepdims=True)
        push = DT * (mean[:2] + ALIGN * mean[2:])
        for part in pieces(N, 2**13):
            q, v = x[:2, part], x[2:, part]
            kick = rng.standard_normal(v.shape, F)
            kick *= NOISE * DT**0.5
            kick += v * (DT * (1 - ALIGN - v[0] * v[0] - v[1] * v[1]))
            kick -= DT * q
            kick += push
            q += DT * v
            v += kick
    return summary(x.T)


@parallel
def with_numba(x, rngs):
    width = 1000
    for _ in range(STEPS):
        push_x = F(x[0].mean() + ALIGN * x[2].mean())
        push_y = F(x[1].mean() + ALIGN * x[3].mean())
        for k in numba.prange(len(rngs)):
            dw, size = np.empty(2 * width, F), F(NOISE * DT**0.5)
            for start in range(k * width, N, len(rngs) * width):
                normals(rngs[np.int64(k)], dw)
                xs, ys, us, vs = x[0, start:], x[1, start:], x[2, start:], x[3, start:]
                for i in range(width):
                    u, v = us[i], vs[i]
                    gain = F(1 - ALIGN) - u * u - v * v
                    us[i] += F(DT) * (gain * u + push_x - xs[i]) + size * dw[i]
                    vs[i] += F(DT) * (gain * v + push_y - ys[i]) + size * dw[width + i]
                    xs[i] += F(DT) * u
                    ys[i] += F(DT) * v
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: summary(with_numba(X0.T.copy(), generators()).T),
}
