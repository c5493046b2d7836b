"""What it costs a direct call to watch its accuracy, beside the same call with that cut out."""

import contextlib
import functools
import importlib
from unittest import mock

import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, timed
from mvjax import models

ROUNDS = 60
SOLVE = importlib.import_module("mvjax._engine.solve")
# The model, the scheme, N and the steps.
CASES = [
    (models.Example1(), mv.TamedEuler(), 100, 4),
    (models.Example1(), mv.TamedEuler(), 2000, 256),
    (models.Example1(), mv.TamedEuler(), 2000, 2560),
    (models.Example1(), mv.TamedEuler(), 100_000, 256),
    (models.Example3(), mv.TamedWeak2(), 10_000, 256),
    (models.FitzHughNagumo(), mv.TamedEuler(), 10_000, 1280),
    (models.Kuramoto(), mv.TamedEuler(), 10_000, 256),
    (models.GranularMedia(), mv.TamedEuler(), 1000, 256),
]


@contextlib.contextmanager
def unwatched():
    """No tape is kept, and nothing is examined."""
    plan = SOLVE.listed_route

    def untaped(*arguments):
        ts, route = plan(*arguments)
        return ts, route._replace(marks=None)

    def no_verdict(*arguments, **options):
        return np.zeros((1, 3))

    with (
        mock.patch.object(SOLVE, "listed_route", new=untaped),
        mock.patch.object(SOLVE.Examiner, "verdict", new=no_verdict),
    ):
        yield


def compare(model, scheme, n, steps):
    options = {"n": n, "t1": steps / 256, "dt": 2**-8, "scheme": scheme, "key": KEY}
    call = functools.partial(mv.solve, model, model.initial_law(), **options)

    def turn(watched):
        with contextlib.nullcontext() if watched else unwatched():
            return timed(call)[0]

    turn(True), turn(False)
    orders = [(True, False), (False, True)] * (ROUNDS // 2)
    rounds = [{watched: turn(watched) for watched in order} for order in orders]
    bare, full = (np.array([r[watched] for r in rounds]) for watched in (False, True))
    low, share, high = np.percentile(100 * (full / bare - 1), [25, 50, 75])
    return {
        "case": f"{type(model).__name__}, {type(scheme).__name__}, N = {n}, {steps} steps",
        "unwatched, ms": 1e3 * np.median(bare),
        "watching adds, ms": 1e3 * np.median(full - bare),
        "% (quartiles)": f"{share:.1f} ({low:.1f} to {high:.1f})",
    }


def run(out):
    yield "The cost of watching", [compare(*case) for case in CASES]
