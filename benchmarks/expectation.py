"""The time to an answer within a tolerance: `expectation` beside `TamedEuler` at its best.

`TamedEuler` is told the exact answer, and pays nothing for its search. Its bias is measured at five
steps and fitted by its expansion. Each step then leaves so much of the tolerance to sampling, which
sets N, and the cheapest pair wins. A run that would take over `LONGEST` is timed on a share of its
particles, as its time is in proportion to them.
"""

import math
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure

import mvjax as mv
from benchmarks.answers import QUESTIONS, SLOPES
from benchmarks.measuring import KEY, in_new_process, timed

TOLERANCES = {
    "linear with jumps": [1e-3, 3e-4, 1.5e-4],
    "strongly coupled": [1e-3, 5e-4, 2.5e-4],
    "discontinuous payoff": [1e-3, 3e-4, 1e-4],
    "first passage": [1e-3, 4e-4, 1.5e-4],
    "Heston, Lewis": [0.05, 0.02, 0.01],
    "Heston, Kahl and Jäckel": [0.8, 0.4, 0.2],
}
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
N, LONGEST = 2**17, 5.0  # A step is about at its fastest at that N, whose bias is not charged.


def euler(question, steps, replicas, key=KEY):
    model, x0, observe, t1 = question[:4]
    options = {"n": N, "replicas": replicas, "observe": observe, "key": key}
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        return np.ravel(mv.solve(model, x0, t1=t1, dt=t1 / steps, **options).observed)


def error_model(question):
    """The bias as a function of the number of steps, and the deviation of one system."""
    steps, first = np.array([8, 16, 32, 64, 128]), 0.5 if question.model.growth else 1
    steps *= 16 if question.t1 > 5 else 1  # Over a long time, the expansion holds only later.
    runs = np.array([euler(question, k, 64, jax.random.key(k)) for k in steps], float)

    def terms(steps):
        return np.asarray(steps, float)[..., None] ** -np.array([first, 2 * first])

    fit = np.linalg.lstsq(terms(steps), runs.mean(axis=1) - question.exact)[0]
    return lambda steps: np.abs(terms(steps) @ fit), runs.var(axis=1, ddof=1).mean() ** 0.5


def best_euler(question, bias, deviation, atol):
    steps = np.unique(np.geomspace(8, 1e9, 2000).astype(int))
    # It may not count on a step at which its bias passes through 0.
    spare = atol - np.maximum.accumulate(bias(steps)[::-1])[::-1]
    steps, systems = steps[spare > 0], (1.96 * deviation / spare[spare > 0]) ** 2
    best = np.argmin(steps * systems)
    steps, systems = int(steps[best]), math.ceil(systems[best])
    euler(question, 8, 4)
    each = timed(lambda: euler(question, 256, 4))[0] / 256 / 4
    if each * steps * systems < LONGEST:
        euler(question, 8, systems)
        return steps, systems, timed(lambda: euler(question, steps, systems))[0], "run"
    part = min(steps, int(LONGEST / each / 4))
    seconds = timed(lambda: euler(question, part, 4))[0]
    return steps, systems, seconds * steps / part * systems / 4, "scaled"


def first_call(name):
    return QUESTIONS[name]().ask(KEY, atol=TOLERANCES[name][0]).seconds


def slope(name):
    question, field = SLOPES[name]()
    result = question.ask(KEY, rtol=0.03, wrt=[field])
    found = {"derivative": result.gradient[field], "error": result.gradient_error[field]}
    return {"case": name, "exact": question.exact, **found, "seconds": result.seconds}


def draw(rows, path):
    figure = Figure(figsize=(7, 4.4), dpi=130, layout="constrained")
    ax = figure.subplots()
    for name, colour in zip(QUESTIONS, COLOURS, strict=False):
        own = [(r["atol"], r["seconds"], r["TamedEuler, s"]) for r in rows if r["case"] == name]
        atol, ours, theirs = np.transpose(own)
        ax.plot(atol, ours, "o-", color=colour, label=name)
        ax.plot(atol, theirs, "s--", color=colour, mfc="white")
    ax.set(xscale="log", yscale="log", xlabel="tolerance", ylabel="seconds")
    ax.set_title("expectation (solid) and TamedEuler at its best (dashed)")
    ax.invert_xaxis()
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(path)


def run(out):
    rows = []
    for name, tolerances in TOLERANCES.items():
        question = QUESTIONS[name]()
        peer = error_model(question)
        question.ask(jax.random.key(1), atol=tolerances[0])
        for atol in tolerances:
            ours = question.ask(KEY, atol=atol, budget=600)
            if abs(ours.value - question.exact) > 2 * atol or not ours.converged:
                raise SystemExit(f"{name}: {ours} is not {question.exact}.")
            steps, systems, seconds, how = best_euler(question, *peer, atol)
            rows.append(
                {"case": name, "atol": atol, "off by": ours.value - question.exact}
                | {"seconds": ours.seconds, "steps": steps, "particles": float(systems * N)}
                | {"TamedEuler, s": seconds, "timed": how, "ratio": seconds / ours.seconds}
            )
    draw(rows, out / "expectation.png")
    yield "Seconds to a tolerance, beside TamedEuler's best steps and particles", rows
    cold = [{"case": name, "seconds": in_new_process(first_call, name)} for name in QUESTIONS]
    yield "A first call at the loosest tolerance, with compilation", cold
    yield "Derivatives to 3%, with compilation", [in_new_process(slope, name) for name in SLOPES]
