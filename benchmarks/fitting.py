"""Recover known parameters from 5000 points at each of 5 times, starting a factor of 2 off."""

import dataclasses

import jax
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, timed
from mvjax.models import DesaiZwanzig, Example1, Example3, MeanFieldOU

TS, SIZE = [0, 1 / 16, 1 / 8, 1 / 4, 1], 5000
CASES = [
    (Example1(), mv.Normal(1.5, 0.3), {"linear": 2, "cubic": 0.5}),
    (DesaiZwanzig(coupling=3.0), mv.Normal(0.5, 1.0), {"coupling": 0.5}),
    (Example1(), mv.Normal(1.5, 0.3), {"sigma": 2}),
    (MeanFieldOU(rate=2.0, mark_scale=1.0), mv.Normal(1.5, 0.3), {"rate": 0.5}),
    (Example3(), mv.Normal([1.0, -1.5], 0.3), {"linear": 2, "shear": 0.5, "cubic": 0.5}),
]


def recover(truth, x0, factors):
    options = {"t1": TS[-1], "dt": 2**-9, "save_at": TS, "scheme": mv.TamedWeak2()}
    xs = np.asarray(mv.solve(truth, x0, n=len(TS) * SIZE, key=jax.random.key(1), **options).xs)
    data = mv.Snapshots(TS, [np.split(x, len(TS))[k] for k, x in enumerate(xs)])
    start = dataclasses.replace(truth, **{k: v * getattr(truth, k) for k, v in factors.items()})
    seconds, fit = timed(lambda: mv.fit(start, data, params=list(factors), key=KEY))
    for name, value in fit.params.items():
        found = {"true": getattr(truth, name), "fitted": value, "stderr": fit.stderr[name]}
        yield {"model": type(truth).__name__, "parameter": name} | found | {"seconds": seconds}


def run(out):
    yield "Fits, with compilation", [row for case in CASES for row in recover(*case)]
