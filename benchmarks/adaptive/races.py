"""Adaptive steps beside fixed ones and diffrax. Each takes its cheapest setting that is right."""

import functools

import numpy as np

import mvjax as mv
from benchmarks.adaptive.cases import moments
from benchmarks.adaptive.peer import solvers, with_diffrax
from benchmarks.measuring import KEY, race, timed

TARGET = 0.01
PATIENCE = 3.0  # After a run of so many seconds, no dearer setting is tried.
TOLERANCES = 2.0 ** -np.arange(0, 16)


def with_mvjax(case, scheme, dt):
    options = {"t1": case.times[-1], "save_at": case.times, "observe": moments, "throw": False}
    sol = mv.solve(case.model, case.x0, dt=dt, scheme=scheme, key=KEY, **options)
    return sol.observed, sol.steps


def entrants(case):
    """Each one's name, its run as a function of a setting, and the settings from cheap to dear."""
    for scheme in case.schemes:
        name, run = type(scheme).__name__, functools.partial(with_mvjax, case, scheme)
        yield f"adaptive {name}", run, [mv.Adaptive(rtol, max_steps=10**5) for rtol in TOLERANCES]
        yield f"fixed {name}", run, case.times[-1] / (4 * np.round(2 ** np.arange(2, 22, 0.5)))
    for solver in solvers(case):
        yield f"diffrax {type(solver).__name__}", with_diffrax(case, solver), TOLERANCES


def cheapest(case, run, settings):
    """The run at the first setting that meets the target, or else at the last that was tried."""
    run(settings[0])
    for setting in settings:
        seconds, (seen, _) = timed(functools.partial(run, setting))
        if case.error(np.asarray(seen)) < TARGET or seconds > PATIENCE:
            break
    return functools.partial(run, setting)


def raced(case):
    runs = {name: cheapest(case, run, settings) for name, run, settings in entrants(case)}
    seconds, results = race(runs, repeats=3)
    errors = {name: float(case.error(np.asarray(seen))) for name, (seen, _) in results.items()}
    best = min(seconds[k] for k in runs if errors[k] < TARGET and k.startswith("adaptive"))
    return [
        {
            "entrant": name,
            "steps": int(steps),
            "error": errors[name],
            "seconds": seconds[name],
            "over the best adaptive": f"{'' if errors[name] < TARGET else '> '}"
            f"{seconds[name] / best:.3g}",
        }
        for name, (_, steps) in results.items()
    ]
