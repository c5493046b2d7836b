"""The time that `mv.probability` takes to reach 10%, and how that grows as the event gets rarer."""

import jax
import numpy as np
from scipy import optimize

from benchmarks.measuring import KEY, in_new_process
from benchmarks.tails import TAILS, by_jumps, gaussian, passage

FAMILIES = {"a linear mean field": gaussian, "by jumps": by_jumps, "a first passage": passage}
CHANCES = 1e-3, 1e-6, 1e-9, 1e-12


def first_call(name):
    tail = TAILS[name]()
    result = tail.ask(KEY)
    found = {"found / exact": result.value / tail.exact, "error / exact": result.error / tail.exact}
    return {"case": name, "exact": tail.exact, **found, "seconds": result.seconds}


def growth(name):
    """The median seconds of three keys at each chance, and their power of log(1 / chance)."""
    family, seconds = FAMILIES[name], {}
    for chance in CHANCES:
        tail = family(optimize.brentq(lambda a, p=chance: np.log(family(a).exact / p), 1, 11))
        tail.ask(KEY, rtol=1)
        runs = [tail.ask(jax.random.key(seed)) for seed in (1, 2, 3)]
        if not all(abs(run.value / chance - 1) < 0.2 for run in runs):
            raise SystemExit(f"{name}: {runs} are not {chance}.")
        seconds[f"{chance:.0e}"] = float(np.median([run.seconds for run in runs]))
    power = np.polyfit(np.log(-np.log(CHANCES)), np.log([*seconds.values()]), 1)[0]
    return {"case": name, **seconds, "power": power}


def run(out):
    yield "A first call, with compilation", [in_new_process(first_call, name) for name in TAILS]
    yield "Seconds once it has compiled", [growth(name) for name in FAMILIES]
