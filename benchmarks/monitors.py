"""What it costs a direct call to monitor its accuracy, beside the same call with that cut out."""

import contextlib
import functools
import importlib
import itertools
from unittest import mock

import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, timed
from mvjax import models
from mvjax._solver.monitors import measuring_step_error

ROUNDS = 60
SOLVE = importlib.import_module("mvjax._solver.frontend.solve")
# The model, the scheme, N and the steps.
CASES = [
    (models.Example1(), mv.TamedEuler(), 100, 4),
    (models.Example1(), mv.TamedEuler(), 2000, 256),
    (models.Example1(), mv.TamedEuler(), 2000, 2560),
    (models.Example1(), mv.TamedEuler(), 100_000, 256),
    (models.Example3(), mv.TamedWeak2(), 10_000, 256),
    (models.FitzHughNagumo(), mv.TamedEuler(), 10_000, 1280),
    (models.FitzHughNagumo(), mv.TamedEuler(), 100_000, 1280),
    (models.Kuramoto(), mv.TamedEuler(), 10_000, 256),
    (models.GranularMedia(), mv.TamedEuler(), 1000, 256),
]


@contextlib.contextmanager
def unmonitored():
    """No samples are kept, and no error is estimated."""
    plan = SOLVE.host_schedule

    def without_samples(*arguments):
        ts, schedule = plan(*arguments)
        return ts, schedule._replace(sample_steps=None)

    with (
        mock.patch.object(SOLVE, "host_schedule", new=without_samples),
        mock.patch.object(SOLVE.ErrorEstimator, "estimates", return_value=np.zeros((1, 3))),
    ):
        yield


def compare(model, scheme, n, steps):
    options = {"n": n, "t1": steps / 256, "dt": 2**-8, "scheme": scheme, "key": KEY}
    call = functools.partial(mv.solve, model, model.initial_law(), **options)

    def turn(way):
        with way():
            return timed(call)[0]

    ways = contextlib.nullcontext, measuring_step_error, unmonitored
    orders = [ways, *list(itertools.permutations(ways)) * (ROUNDS // 6)]
    rounds = [{way: turn(way) for way in order} for order in orders][1:]
    full, others, bare = (np.array([r[way] for r in rounds]) for way in ways)
    low, share, high = np.percentile(100 * (full / bare - 1), [25, 50, 75])
    return {
        "case": f"{type(model).__name__}, {type(scheme).__name__}, N = {n}, {steps} steps",
        "unmonitored, ms": 1e3 * np.median(bare),
        "the monitors add, ms": 1e3 * np.median(full - bare),
        "% (quartiles)": f"{share:.1f} ({low:.1f} to {high:.1f})",
        "% by the step's check": np.median(100 * (full - others) / bare),
    }


def run(out):
    yield "The cost of the accuracy monitors", [compare(*case) for case in CASES]
