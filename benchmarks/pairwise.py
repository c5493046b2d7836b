"""`mu.convolve`: exact beside Numba, and the fast forms' errors."""

import functools

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, peak_bytes, race


class Attraction(mv.Model):
    strength: float = 1.0
    method: object = None

    def mean_field_drift(self, t, x, mu):
        def kernel(r):
            return -self.strength * r / (1 + jnp.sum(r**2))

        return mu.convolve(kernel, x, method=self.method)


def force(x, method=None, strength=1.0):
    """One step of length 1 adds the force."""
    return mv.solve(Attraction(strength, method), x, t1=1, dt=1, key=KEY).final - x


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def double_loop(x):
    result, one = np.empty_like(x), np.float32(1)
    for i in numba.prange(len(x)):
        total = np.float32(0)
        for j in range(len(x)):
            r = x[i] - x[j]
            total -= r / (one + r * r)
        result[i] = total / len(x)
    return result


def cloud(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def compare(x, methods, **others):
    runs = {name: functools.partial(force, x, method) for name, method in methods.items()}
    seconds, forces = race(runs | others, repeats=3)
    exact = np.asarray(forces["exact"])
    return [
        {
            "particles": " × ".join(f"{k:,}" for k in x.shape),
            "method": name,
            "ms": 1e3 * seconds[name],
            "speed-up": seconds["exact"] / seconds[name],
            "largest error": np.abs(value - exact).max() / np.abs(exact).max(),
            "rms error": np.sqrt(np.mean((value - exact) ** 2) / np.mean(exact**2)),
        }
        for name, value in forces.items()
    ]


def memory():
    x = cloud(50_000)
    gradient = jax.grad(lambda s, x: jnp.sum(force(x, None, s) ** 2), (0, 1))
    return [{"N": "50,000", "MB, with a gradient": peak_bytes(lambda: gradient(1.0, x))[0] / 1e6}]


def run(out):
    x, fast = cloud(50_000), {"exact": None, "ParticleMesh": mv.ParticleMesh()}
    rows = compare(x, {"exact": None}, Numba=lambda: double_loop(x))
    rows += compare(cloud(10**5), fast | {"RandomBatch(16)": mv.RandomBatch(16)})
    rows += compare(cloud(30_000, 2), fast) + compare(cloud(30_000, 3), fast)
    yield "The force of the kernel -r / (1 + |r|²), with errors relative to its size", rows
    yield "Memory", in_new_process(memory)
