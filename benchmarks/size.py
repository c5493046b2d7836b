"""Memory and time up to 10^8 particles, each in a new process."""

import jax.numpy as jnp

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, peak_bytes, timed
from benchmarks.problems import variance

DT = 2**-8


class Busy(mv.Model):
    """More jumps, sines and sums than Example 1 has."""

    def mean_field_drift(self, t, x, mu):
        return mu.expect(jnp.sin) * jnp.cos(x) - mu.expect(jnp.cos) * jnp.sin(x) - mu.var() * x

    def diffusion(self, t, x, mu):
        return 1 + 0.3 * jnp.sin(3 * x)

    def levy_measure(self):
        return mv.CompoundPoisson(50.0, mv.Normal(0.0, 0.2))

    def jump(self, t, x, mu, z):
        return jnp.sin(x) * z


def measure(n, replicas, model=mv.models.Example1):
    def simulate(n, steps):
        options = {"n": n, "replicas": replicas, "observe": variance, "key": KEY}
        return mv.solve(model(), mv.Normal(), t1=steps * DT, dt=DT, **options).observed

    simulate(10**4, 1)  # Start-up memory includes the compiler's.
    total = n * (replicas or 1)
    steps, memory = max(2 * 10**8 // total, 32), peak_bytes(lambda: simulate(n, 2))[0]
    short, long = (timed(lambda k=k: simulate(n, k))[0] for k in (1, 1 + steps))
    return {
        "N": f"{n:,}",
        "replicas": replicas or 1,
        "MB": memory / 1e6,
        "bytes a particle": memory / total,
        "ns per particle-step": 1e9 * (long - short) / (total * steps),
    }


def run(out):
    cases = [(10**6, None), (10**7, None), (10**8, None), (10**6, 10), (10**6, 40)]
    yield "Example 1 in float32", [in_new_process(measure, *case) for case in cases]
    yield "A busier model", [in_new_process(measure, 10**8, None, Busy)]
