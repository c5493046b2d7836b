"""A neural drift in 2-D with 32 hidden units, N = 20,000."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, NOISE = 20_000, 64, 0.02, 0.5
X0, WORK = cloud(N, 2, centre=1.0), N * STEPS
NET = eqx.nn.MLP(4, 2, 32, 1, activation=jnp.tanh, key=jax.random.key(1), dtype=F)
(W1, B1), (W2, B2) = ((np.asarray(k.weight), np.asarray(k.bias)[:, None]) for k in NET.layers)


class Learnt(mv.Model):
    net: eqx.nn.MLP

    def mean_field_drift(self, t, x, mu):
        return self.net(jnp.concatenate([x, mu.mean()]))

    def diffusion(self, t, x, mu):
        return NOISE


def ours():
    return mv.solve(Learnt(NET), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def with_numpy():
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        bias = B1 + W1[:, 2:] @ x.mean(axis=1, keepdims=True)
        for part in pieces(N, 2**11):
            y = x[:, part]
            hidden = W1[:, :2] @ y
            hidden += bias
            y += DT * W2 @ np.tanh(hidden, out=hidden) + DT * B2
            y += NOISE * DT**0.5 * rng.standard_normal(y.shape, F)
    return x.T


@jax.jit
def with_diffrax(x0):
    def drift(x):
        bias = B1 + W1[:, 2:] @ x.mean(axis=1, keepdims=True)
        return W2 @ jnp.tanh(W1[:, :2] @ x + bias) + B2

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), x0.T, KEY, STEPS, DT).T


RUNS = {"mvjax": ours, "NumPy": with_numpy, "diffrax": lambda: with_diffrax(X0)}
