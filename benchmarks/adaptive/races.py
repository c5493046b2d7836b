"""Adaptive steps beside fixed ones and diffrax. Each takes its cheapest setting that is right."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import mvjax as mv
from benchmarks.adaptive.cases import moments
from benchmarks.adaptive.peer import solvers, with_diffrax
from benchmarks.measuring import KEY, race, timed

TOLERANCES = 2.0 ** -np.arange(2, 16)  # At looser ones, both libraries' explicit steps blow up.
STEPS = 4 * np.round(2 ** np.arange(2, 22, 0.5))


class Attempt(NamedTuple):
    run: functools.partial
    seconds: float
    steps: int
    error: float


def with_mvjax(case, scheme, dt):
    options = {"t1": case.times[-1], "save_at": case.times, "observe": moments, "throw": False}
    sol = mv.solve(case.model, case.x0, dt=dt, scheme=scheme, key=KEY, **options)
    return sol.observed, sol.steps


def entrants(case):
    """Each one's name, its compiled run of a setting, and the settings from cheap to dear."""
    ways = {"adaptive": [*map(mv.Adaptive, TOLERANCES)], "fixed": case.times[-1] / STEPS}
    for way, settings in ways.items():
        for scheme in case.schemes:
            run = functools.partial(with_mvjax, case, scheme)
            run(settings[0])
            yield f"{way} {type(scheme).__name__}", run, settings
    for solver in solvers(case):
        yield f"diffrax {type(solver).__name__}", with_diffrax(case, solver), TOLERANCES


def attempts(case, run, settings):
    """Ever dearer runs, until one meets every target or outlasts the case's patience."""
    for setting in settings:
        seconds, (seen, steps) = timed(once := functools.partial(run, setting))
        yield (last := Attempt(once, seconds, int(steps), float(case.error(np.asarray(seen)))))
        if last.error < min(case.targets) or seconds > case.patience:
            return


def raced(case):
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        tried = {name: [*attempts(case, run, settings)] for name, run, settings in entrants(case)}
    for target in case.targets:
        best = {k: next((a for a in row if a.error < target), row[-1]) for k, row in tried.items()}
        seconds = {name: each.seconds for name, each in best.items()}
        seconds |= race({name: best[name].run for name in best if seconds[name] < 1})[0]
        right = [name for name in best if best[name].error < target]
        soonest = min(seconds[name] for name in right if name.startswith("adaptive"))
        for name, each in best.items():
            yield {
                "target": target,
                "entrant": name,
                "steps": each.steps,
                "error": each.error,
                "seconds": seconds[name],
                "over the best adaptive": "> " * (name not in right)
                + f"{seconds[name] / soonest:.3g}",
            }
