"""The cost of a particle-step against N, the run's length, jumps, the scheme and the devices."""

import functools
import os
from unittest import mock

import jax
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, race
from benchmarks.problems import JumpFree
from mvjax.models import Example1

DT = 2**-8


def costs(cases, repeats=5):
    """`cases` maps a label to (model, N, steps, options)."""

    def simulate(model, x0, steps, options):
        return mv.solve(model, x0, t1=steps * DT, dt=DT, key=KEY, **options).final

    runs = {
        label: functools.partial(simulate, model, jax.random.normal(KEY, (n,)), steps, options)
        for label, (model, n, steps, options) in cases.items()
    }
    ns = {k: 1e9 * s / (cases[k][1] * cases[k][2]) for k, s in race(runs, repeats)[0].items()}
    return [{"": k, "ns": v, "relative": v / next(iter(ns.values()))} for k, v in ns.items()]


def on_two_devices():
    rows = []
    for n in (10**5, 10**6):
        meshes = {"one device": None, "two devices": mv.device_mesh(min(jax.device_count(), 2))}
        cases = {
            f"N = {n:,}, {k}": (Example1(), n, 10**8 // n, {"mesh": m}) for k, m in meshes.items()
        }
        rows += costs(cases)
    return rows


def run(out):
    sizes = [int(n) for n in np.logspace(4, 7, 4)]
    yield "By N", costs({f"{n:,}": (Example1(), n, max(10**8 // n, 32), {}) for n in sizes})
    yield "By steps", costs({f"{k:,}": (Example1(), 10**4, k, {}) for k in (1000, 30_000)}, 3)
    for n in (10**5, 10**6):
        models = {"no jumps": JumpFree(), "rate × dt = 2^-8": Example1()}
        yield f"Jumps, N = {n:,}", costs({k: (m, n, 10**8 // n, {}) for k, m in models.items()}, 9)
    schemes = [mv.TamedEuler(), mv.TamedWeak2(), mv.TamedMilstein()]
    cases = {type(s).__name__: (Example1(), 10**5, 500, {"scheme": s}) for s in schemes}
    yield "By scheme, N = 100,000", costs(cases)
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES="2"):
        yield "By devices", in_new_process(on_two_devices)
