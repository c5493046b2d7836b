"""A number beside the one that it should be."""

from typing import Any, NamedTuple

import numpy as np

STANDARD_ERRORS = 5


class Comparison(NamedTuple):
    what: str
    found: float
    known: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return abs(self.found - self.known) <= self.tolerance < np.inf


def mean_of(what: str, samples: Any, known: float, bias: float = 0.0) -> Comparison:
    """Compare the mean of independent samples, which may be off by a known `bias`."""
    samples = np.asarray(samples, float).ravel()
    error = samples.std(ddof=1) / np.sqrt(samples.size)
    # Wild samples have a wide standard error, which must not excuse them.
    widest = 0.1 * abs(known) if known else np.inf
    tolerance = min(STANDARD_ERRORS * error + bias, widest)
    return Comparison(what, float(samples.mean()), float(known), float(tolerance))


def same(what: str, a: Any, b: Any, tolerance: float) -> Comparison:
    """Compare two arrays by their largest gap."""
    return Comparison(what, float(np.abs(np.asarray(a) - np.asarray(b)).max()), 0.0, tolerance)
