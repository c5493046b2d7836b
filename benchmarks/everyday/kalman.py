"""An ensemble Kalman–Bucy filter, by `mu.cov`, in 3-D, N = 20,000."""

import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, generators, normals, parallel
from benchmarks.measuring import KEY

N, STEPS, DT, NOISE = 20_000, 400, 0.005, 0.5
X0, WORK = cloud(N, 3), N * STEPS
DRIFT = np.array([[-1, 1, 0], [-1, -1, 1], [0, -1, -1]], F)


class Member(mv.Model):
    """The first coordinate is observed to follow sin t."""

    def mean_field_drift(self, t, x, mu):
        return DRIFT @ x + mu.cov()[:, 0] * (jnp.sin(t) - (x[0] + mu.mean()[0]) / 2)

    def diffusion(self, t, x, mu):
        return NOISE


def ours():
    return mv.solve(Member(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x, dw = generator(), X0.T.copy(), np.empty((3, N), F)
    for step in range(STEPS):
        mean = x.mean(axis=1)
        gain, matrix = x @ x[0] / N - mean * mean[0], np.eye(3, dtype=F) + DT * DRIFT
        matrix[:, 0] -= DT / 2 * gain
        rng.standard_normal(dtype=F, out=dw)
        dw *= NOISE * DT**0.5
        dw += (DT * gain * F(np.sin(step * DT) - mean[0] / 2))[:, None]
        x = matrix @ x
        x += dw
    return x.T


@parallel
def with_numba(x, rngs):
    width = N // len(rngs) + 1
    for step in range(STEPS):
        a = b = c = aa = ab = ac = F(0)
        for i in numba.prange(N):
            a += x[0, i]
            b += x[1, i]
            c += x[2, i]
            aa += x[0, i] * x[0, i]
            ab += x[0, i] * x[1, i]
            ac += x[0, i] * x[2, i]
        gain = F((aa - a * a / N) / N), F((ab - a * b / N) / N), F((ac - a * c / N) / N)
        seen, size = F(np.sin(step * DT) - a / N / 2), F(NOISE * DT**0.5)
        for k in numba.prange(len(rngs)):
            part = slice(k * width, (k + 1) * width)
            us, vs, ws = x[0, part], x[1, part], x[2, part]
            dw = normals(rngs[np.int64(k)], np.empty(3 * len(us), F)).reshape(3, -1)
            for i in range(len(us)):
                u, v, w, miss = us[i], vs[i], ws[i], seen - F(0.5) * us[i]
                us[i] += F(DT) * (v - u + gain[0] * miss) + size * dw[0, i]
                vs[i] += F(DT) * (w - u - v + gain[1] * miss) + size * dw[1, i]
                ws[i] += F(DT) * (gain[2] * miss - v - w) + size * dw[2, i]
    return x


RUNS = {
    "mvjax": ours,
    "NumPy": with_numpy,
    "Numba": lambda: with_numba(X0.T.copy(), generators()).T,
}
