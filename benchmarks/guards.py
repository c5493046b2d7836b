"""What it costs to notice changed code, and how near a square-root model's gradient is."""

import functools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, timed
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.tracing import model_trace_key

SETTINGS = {"pull": 1.0}


class Seen(mv.Model):
    def local_drift(self, t, x):
        return -SETTINGS["pull"] * x

    def diffusion(self, t, x, mu):
        return 1 + 0.1 * jnp.sin(x)


class Hidden(Seen):
    def local_drift(self, t, x):
        return -float(os.getenv("PULL", "1")) * x


class Root(mv.Model):
    s: float

    def local_drift(self, t, x):
        return 0.04 - x

    def diffusion(self, t, x, mu):
        return self.s * jnp.sqrt(jnp.maximum(x, 0))


def milliseconds(call):
    call()
    return 1e3 * np.median([timed(call)[0] for _ in range(200)])


def warm_call(name, model):
    call = functools.partial(mv.solve, model, mv.Normal(), n=100, t1=2**-6, dt=2**-8, key=KEY)
    check = functools.partial(model_trace_key, model, Frame((), np.dtype("float32"), 100))
    return {"model": name, "call, ms": milliseconds(call), "its check, ms": milliseconds(check)}


@functools.partial(jax.jit, static_argnums=1)
@jax.grad
def slope(s, dt, key):
    return mv.solve(Root(s), mv.PointMass(0.04), n=20_000, t1=2, dt=dt, key=key).final.var()


def root_errors(s):
    def error(dt):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mv.AccuracyWarning)
            slopes = np.array([slope(s, dt, key) for key in jax.random.split(KEY, 16)])
        errors = 100 * (slopes / (s * 0.04 * (1 - np.exp(-4))) - 1)
        return f"{errors.mean():.0f} ± {errors.std(ddof=1):.0f}" + (", warns" if caught else "")

    return {"s": s} | {f"dt = {dt}": error(dt) for dt in (0.04, 0.01, 0.002)}


def run(out):
    models = {"Example1": mv.models.Example1(), "a dictionary": Seen(), "os.getenv": Hidden()}
    yield "A warm call, N = 100 and 4 steps", [warm_call(*case) for case in models.items()]
    yield "The slope of the variance in s: error, %", [*map(root_errors, (0.3, 0.5, 1.0))]
