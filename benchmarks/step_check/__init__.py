"""How often the check of the step warns of a sound run, and misses an unsound one.

A run's true error is that of a larger system at the same step, beside a run with next to no error.
It is the larger of the errors in the mean and in the standard deviation at t1, as the check defines
them.
"""

import re
import warnings

import jax
import numpy as np

import mvjax as mv
from benchmarks.step_check.cases import CASES
from mvjax._equation.model import ModelInfo
from mvjax._solver.monitors import measuring_step_error

SOUND, UNSOUND = 0.05, 0.15  # A true error between these may warn or not.
PARTICLES = 2000


def solve(case, scheme, dt, n, seed, **options):
    key = jax.random.key(seed)
    return mv.solve(
        case.model, case.start, n=n, t1=case.t1, dt=dt, scheme=scheme, key=key, **options
    )


def true_errors(case):
    """A function from a step to its error."""
    shape = np.shape(case.start.sample(jax.random.key(0)))
    n = 8000 if ModelInfo.of(case.model, shape).measure.sums_over_pairs else 50_000

    @measuring_step_error()
    def moments(scheme, dt, seed, times=None):
        xs = np.asarray(solve(case, scheme, dt, n, seed, save_at=times, throw=False).xs, float)
        return xs.mean(axis=1), xs.std(axis=1)[-1]

    scheme, steps = case.reference
    means, spread = moments(scheme, case.t1 / steps, 1, np.linspace(0, case.t1, 21))

    def error(dt):
        mean, deviation = moments(case.scheme, dt, 2)
        in_mean = np.abs(mean[-1] - means[-1]) / np.maximum(spread, np.ptp(means, axis=0))
        return float(np.nan_to_num([in_mean, np.abs(deviation / spread - 1)], nan=1e9).max())

    return error


def judged(name, case):
    error = true_errors(case)
    for steps in case.steps:
        dt = case.t1 / steps
        try:
            findings = solve(case, case.scheme, dt, PARTICLES, steps).findings
        except mv.SimulationError:  # A blow-up is no silent error.
            continue
        own = next((each for each in findings if each.cause == "step"), None)
        advised = own and float(re.search(r"Choose dt=(\S+)", own.message)[1])
        yield {
            "model": name,
            "scheme": type(case.scheme).__name__,
            "steps": steps,
            "true error": error(dt),
            "warns of": ", ".join(each.cause for each in findings),
            "its estimate": own.size if own else "",
            "the error at the step that it names": error(advised) if own else "",
        }


def run(out):
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        rows = [row for name, case in CASES.items() for row in judged(name, case)]
    yield "Each run", rows
    ranges = {"sound": (0, SOUND), "between": (SOUND, UNSOUND), "unsound": (UNSOUND, np.inf)}
    warned = {
        kind: [row["warns of"] for row in rows if low <= row["true error"] < high]
        for kind, (low, high) in ranges.items()
    }
    yield (
        "The rates",
        [
            {"runs": kind, "number": len(causes), "warn": sum(map(bool, causes))}
            | {"by the pilot alone": causes.count("step")}
            for kind, causes in warned.items()
        ],
    )
