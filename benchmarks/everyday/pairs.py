"""Exact pairs with a fractional power in 2-D, N = 3000."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.everyday.loops import F, cloud, generator, parallel, pieces
from benchmarks.measuring import KEY
from benchmarks.peers import diffrax_solve

N, STEPS, DT, POWER, NOISE = 3000, 4, 0.1, 0.75, 0.3
X0, WORK, TARGET = cloud(N, 2), N * STEPS, 4


class Swarm(mv.Model):
    power: float = POWER

    def mean_field_drift(self, t, x, mu):
        return mu.convolve(lambda r: -r / (1 + jnp.sum(r**2)) ** self.power, x)

    def diffusion(self, t, x, mu):
        return NOISE


def ours():
    return mv.solve(Swarm(), X0, t1=STEPS * DT, dt=DT, key=KEY).final


def numpy_force(state):
    (x, y), force = state, np.empty_like(state)
    for part in pieces(N, 16):
        dx, dy = x[part, None] - x, y[part, None] - y
        weight = dx * dx
        weight += dy * dy
        weight += 1
        np.log(weight, out=weight)  # With exp, it is faster than NumPy's power.
        weight *= -POWER
        np.exp(weight, out=weight)
        force[:, part] = np.vecdot(dx, weight), np.vecdot(dy, weight)
    return force / -N


@parallel
def numba_force(state):
    x, y, force = state[0], state[1], np.empty_like(state)
    for i in numba.prange(N):
        along = across = F(0)
        for j in range(N):
            dx, dy = x[i] - x[j], y[i] - y[j]
            weight = (F(1) + dx * dx + dy * dy) ** F(-POWER)
            along, across = along + dx * weight, across + dy * weight
        force[0, i], force[1, i] = -along / N, -across / N
    return force


def loop(force):
    rng, x = generator(), X0.T.copy()
    for _ in range(STEPS):
        x += DT * force(x) + NOISE * DT**0.5 * rng.standard_normal(x.shape, F)
    return x.T


@jax.jit
def with_diffrax(x0):
    def drift(state):
        dx, dy = (c[:, None] - c for c in state)
        weight = jnp.exp(-POWER * jnp.log(1 + dx * dx + dy * dy))
        return -jnp.stack([(dx * weight).mean(axis=1), (dy * weight).mean(axis=1)])

    return diffrax_solve(drift, lambda x: jnp.full_like(x, NOISE), x0.T, KEY, STEPS, DT).T


RUNS = {
    "mvjax": ours,
    "NumPy": lambda: loop(numpy_force),
    "diffrax": lambda: with_diffrax(X0),
    "Numba": lambda: loop(numba_force),
}
