"""Adaptive steps: their error beside the tolerance, and their speed at equal error."""

from benchmarks.adaptive.accuracy import accuracy
from benchmarks.adaptive.cases import CASES
from benchmarks.adaptive.races import raced
from benchmarks.known_laws import KNOWN


def run(out):
    yield "The error over rtol, and the steps", [accuracy(*item) for item in KNOWN.items()]
    for name, case in CASES.items():
        yield name, [*raced(case())]
