"""Ordinary models, written as a user would, beside the loops that the user has already.

Each case is a module. Its docstring's first line is its title, and it has

    WORK      the particle-steps of a run
    RUNS      a function for mvjax and for each peer, which returns a sample, one draw to a row
    TARGET    if it has one, the speed over NumPy's that it should reach
    X64       if true, it runs in float64
"""

import importlib
import statistics

import jax

from benchmarks.measuring import check_same_law, race, timed
from benchmarks.release import RELEASE, beside_release

GIVEN = ["kuramoto", "dense_jumps", "small_replicas", "observed", "ranked", "lorenz", "matrices"]
GIVEN += ["pairs"]
TUNED_ON = ["neural", "weak2", "firing", "sweep", "double", "common", "quantiles", "saving"]
TUNED_ON += ["gradient"]
HELD_OUT = ["short_rates", "swarm", "kalman", "rate_network", "wealth"]  # Written after the tuning.
BUILT_IN = ["contagion", "spiking", "frequencies", "vicsek", "chemotaxis", "vortices", "smile"]
BUILT_IN += ["consensus"]
RELEASED = GIVEN + TUNED_ON + HELD_OUT + BUILT_IN  # Those that the last release can run.
CASES = [*RELEASED, "inhibition", "tumbling", "cold_tumbling", "epidemic", "survivors"]
PEERS = ["NumPy", "diffrax", "Numba"]


def compare(name, peers=PEERS):
    case = importlib.import_module(f"{__name__}.{name}")
    runs = {who: f for who, f in case.RUNS.items() if who in ["mvjax", *peers]}
    with jax.enable_x64(getattr(case, "X64", False)):
        first, _ = timed(runs["mvjax"])
        seconds, samples = race(runs, repeats=9)
    for who, sample in samples.items():
        check_same_law(f"{name}, {who}", sample, samples["mvjax"])
    ours = seconds["mvjax"]
    row = {"case": case.__doc__.splitlines()[0].rstrip("."), "ns": 1e9 * ours / case.WORK}
    row |= {who: seconds[who] / ours if who in seconds else "" for who in peers}
    return row | {"target": getattr(case, "TARGET", ""), "compile, s": first - ours}


def ours(name):
    case = importlib.import_module(f"{__name__}.{name}")

    def call():
        with jax.enable_x64(getattr(case, "X64", False)):
            return case.RUNS["mvjax"]()

    return call


def run(out):
    rows = [compare(name) for name in CASES]
    yield "mvjax's ns per particle-step, and its speed over each peer's", rows
    ratios = {who: [row[who] for row in rows if row[who]] for who in PEERS}
    summary = [{"": k, "worst": min(v), "median": statistics.median(v)} for k, v in ratios.items()]
    yield "Over each peer's speed", summary
    yield f"Beside the release {RELEASE}", beside_release({name: (ours, name) for name in RELEASED})
