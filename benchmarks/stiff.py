"""The time to get a stiff model's variance to 2%, for each scheme at its best step."""

import functools
import warnings

import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, race
from benchmarks.problems import variance

N, EXACT, TARGET = 2**16, 5e-4, 0.02
TIMES = np.linspace(0.1, 1, 10)
LONGEST = 0.01
# LONGEST is divided by each of these in turn.
DIVISORS = [*range(1, 30), *np.geomspace(30, 400, 12).round()]


class Stiff(mv.Model):
    growth = 2

    def local_drift(self, t, x):
        return -1000 * x - x**3

    def diffusion(self, t, x, mu):
        return 1.0


def error(scheme, dt):
    options = {"t1": 1, "dt": dt, "save_at": TIMES, "observe": variance, "key": KEY}
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        sol = mv.solve(Stiff(), np.zeros(N), scheme=scheme, throw=False, **options)
    return float(np.mean(sol.observed)) / EXACT - 1


def best_step(scheme):
    return next(LONGEST / k for k in DIVISORS if abs(error(scheme, LONGEST / k)) < TARGET)


def run(out):
    schemes = [mv.SemiImplicit(), mv.TamedWeak2(), mv.TamedMilstein(), mv.TamedEuler(), mv.Euler()]
    steps = {type(scheme).__name__: (scheme, best_step(scheme)) for scheme in schemes}
    steps["SemiImplicit, a step a save"] = schemes[0], 0.1
    steps["TamedWeak2, near where its error changes sign"] = schemes[1], 0.00183
    seconds, errors = race({name: functools.partial(error, *at) for name, at in steps.items()})
    rows = [
        {"scheme": name, "step": dt, "error, %": 100 * errors[name], "seconds": seconds[name]}
        | {"over SemiImplicit's": seconds[name] / seconds["SemiImplicit"]}
        for name, (_, dt) in steps.items()
    ]
    yield "A stiff variance to 2%", rows
