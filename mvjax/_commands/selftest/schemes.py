"""Each scheme on the paper's Example 1, whose parameters also make it three simpler equations."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mvjax._commands.selftest.comparison import Comparison, mean_of
from mvjax._solver.frontend import solve
from mvjax._solver.schemes import SemiImplicit, TamedEuler, TamedMilstein, TamedWeak2
from mvjax._solver.step import Scheme
from mvjax.models import Example1

_N = 2**15
_NOTHING = dict.fromkeys(["linear", "cubic", "coupling", "sigma", "sigma_slope", "rate"], 0.0)
_VARIANCE = 0.187706  # Stationary, from the Fokker-Planck equation.


class Case(NamedTuple):
    """At this step, the stationary variance is within a share `bias` of `variance`."""

    scheme: Scheme
    dt: float
    variance: float
    bias: float


CASES = [
    Case(TamedEuler(), 2**-6, 0.204806, 0.0),  # The fixed point of its own one-step kernel.
    Case(TamedWeak2(), 2**-6, _VARIANCE, 0.002),
    Case(TamedMilstein(), 2**-9, _VARIANCE, 0.01),
    Case(SemiImplicit(), 2**-8, _VARIANCE, 0.01),
]


def run() -> Iterator[Comparison]:
    for case in CASES:
        for check in (_stationary(case), _paths(case), _mean_field(case)):
            yield check._replace(what=f"{type(case.scheme).__name__}: {check.what}")


def _run(case: Case, model: Example1, x0: float, times: list[float]) -> np.ndarray:
    start, key = np.full(_N, x0), jax.random.key(0)
    sol = solve(model, start, t1=times[-1], dt=case.dt, save_at=times, key=key, scheme=case.scheme)
    return np.asarray(sol.xs, float)


def _stationary(case: Case) -> Comparison:
    xs = _run(case, Example1(), 0.0, [*np.arange(1.5, 5.5, 0.5)])
    squares = np.square(xs - xs.mean()).mean(axis=0)
    return mean_of("stationary variance", squares, case.variance, case.bias * case.variance)


def _paths(case: Case, slope: float = 0.5) -> Comparison:
    """dx = slope x dB, against its solution on the same path.

    In the Wiener chaos, Euler's step keeps two terms of exp(slope² dt) and Milstein's keeps three.
    That gives their errors, and a scheme may have twice that of its order.
    """
    brownian = _run(case, Example1(**_NOTHING | {"sigma": 1.0}), 0.0, [1.0])
    found = _run(case, Example1(**_NOTHING | {"sigma_slope": slope}), 1.0, [1.0])
    error = np.sqrt(np.square(found - np.exp(slope * brownian - slope**2 / 2)).mean())
    terms = range(round(2 * case.scheme.strong_order) + 1)
    kept = sum((slope**2 * case.dt) ** k / math.factorial(k) for k in terms)
    allowed = 2 * math.sqrt(math.exp(slope**2) - kept ** (1 / case.dt))
    return Comparison("error of geometric Brownian paths", float(error), 0.0, allowed)


def _mean_field(case: Case) -> Comparison:
    """dx = E x dt from 1. Euler's step errs by e dt / 2, and a scheme may have twice that."""
    found = _run(case, Example1(**_NOTHING | {"coupling": 1.0}), 1.0, [1.0]).mean()
    allowed = math.e * case.dt ** max(case.scheme.weak_order, 1)
    return Comparison("growth through the mean field", float(found), math.e, allowed)
