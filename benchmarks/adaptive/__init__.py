"""Adaptive steps: their error beside the tolerance, and their speed at equal error."""

from benchmarks.adaptive.accuracy import accuracy, held_out
from benchmarks.adaptive.cases import CASES
from benchmarks.adaptive.races import raced
from benchmarks.known_laws import KNOWN
from benchmarks.step_check.cases import CASES as OTHERS


def run(out):
    yield "The error over rtol, and the steps", [accuracy(*item) for item in KNOWN.items()]
    yield "The same on other models", [held_out(*item) for item in OTHERS.items()]
    for name, case in CASES.items():
        yield name, [*raced(case())]
