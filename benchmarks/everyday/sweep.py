"""A sweep of 64 couplings under `vmap`, N = 2000."""

import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, NOISE = 2000, 128, 0.01, 0.6
COUPLINGS, KEYS = np.linspace(0, 3, 64, dtype=F), jax.random.split(KEY, 64)
X0, WORK = cloud(N, centre=0.5), len(COUPLINGS) * N * STEPS


class Magnet(mv.Model):
    coupling: float

    def mean_field_drift(self, t, x, mu):
        return jnp.tanh(2 * x + self.coupling * mu.mean()) - x

    def diffusion(self, t, x, mu):
        return NOISE


@jax.jit
@jax.vmap
def ours(coupling, key):
    return mv.solve(Magnet(coupling), X0, t1=STEPS * DT, dt=DT, key=key).final


def with_numpy():
    rng, x = generator(), np.tile(X0, (len(COUPLINGS), 1))
    for part in pieces(len(COUPLINGS), 16):
        y = x[part]
        for _ in range(STEPS):
            move, dw = 2 * y, rng.standard_normal(y.shape, F)
            move += (COUPLINGS[part] * y.mean(axis=1))[:, None]
            np.tanh(move, out=move)
            move -= y
            move *= DT
            dw *= NOISE * DT**0.5
            y += move
            y += dw
    return x.ravel()


@jax.jit
@jax.vmap
def with_diffrax(coupling, key):
    def drift(x):
        return jnp.tanh(2 * x + coupling * x.mean()) - x

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), jnp.asarray(X0), key, STEPS, DT)


RUNS = {
    "mvjax": lambda: np.ravel(ours(COUPLINGS, KEYS)),
    "NumPy": with_numpy,
    "diffrax": lambda: np.ravel(with_diffrax(COUPLINGS, KEYS)),
}
