"""A first guess that is of the right size, however far off the start is.

It sets the model's coefficients at the data's points beside how the data change. That is close to a
linear regression, so it has none of the plateaus of a real fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._inference.common import Parameters
from mvjax._inference.densities import LogLikelihood, Terms, search
from mvjax._inference.optimize import OptResult, StepBudget

# The most points that a guess looks at, and the most blocks of time that they form.
POINTS, BLOCKS = 4096, 16
STEPS = 80
_FEW = 6  # The most parameters for which each is tried at 0.


class Guess(NamedTuple):
    """`error` is about each entry's standard error if the others are known, or else 0."""

    theta: np.ndarray
    error: np.ndarray


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices[np.diag_indices(len(matrices))]


def gaussian_terms(excess: np.ndarray, variance: np.ndarray) -> Terms:
    excess, variance = (a.reshape(len(a), -1) for a in (excess, variance))
    return Terms(-(excess**2 / variance + np.log(variance)).sum(0) / 2, excess, variance)


def nonzero_start(parameters: Parameters) -> np.ndarray:
    """The start, moved off 0 and off its bounds.

    At 0 a parameter can hide others, or remove the noise.
    """
    start = parameters.start
    return np.where(
        parameters.is_idle, parameters.move(start, np.where(parameters.high > start, 1, -1)), start
    )


def log_likelihood_of(
    parameters: Parameters, terms: Callable[..., Terms], is_gaussian: bool = True
) -> LogLikelihood:
    return LogLikelihood(terms, parameters.limits, parameters.ridge, is_gaussian=is_gaussian)


def best_of(parameters: Parameters, objective: LogLikelihood) -> OptResult | None:
    """The best maximum from the start, and if that is in doubt, from a few variations of it."""
    best, nonzero = None, nonzero_start(parameters)
    cleared = nonzero * (1 - np.eye(len(nonzero)))[(parameters.low < 0) & (parameters.high > 0)]
    starts = [parameters.start]
    if parameters.is_idle.any():
        starts.append(nonzero)
    if len(cleared) <= _FEW:
        starts.extend(cleared)
    for start in starts:
        found = search(objective, start, StepBudget(STEPS), widely=True)
        if found and (best is None or found.iterate.value > best.iterate.value + 1):
            best = found
        if best and best.is_sound:
            break
    if best is None:
        return None
    # A parameter whose sign does not matter, such as a noise level, keeps that of the start.
    objective.reparametrize(best.theta)
    signed = np.where(objective.sign, np.copysign(best.theta, nonzero), best.theta)
    return best._replace(theta=signed)


def as_guess(parameters: Parameters, optimum: OptResult | None) -> Guess:
    if optimum is None:
        return Guess(nonzero_start(parameters), 0 * parameters.start)
    is_plain = optimum.theta == optimum.iterate.u
    return Guess(optimum.theta, optimum.derivatives.axes(optimum.free)[2] * is_plain)
