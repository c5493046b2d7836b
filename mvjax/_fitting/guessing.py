"""A first guess that is of the right size, however far off the start is.

It sets the model's coefficients at the data's points beside how the data change. That is close to a
linear regression, so it has none of the plateaus of a real fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._fitting.parameters import Parameters
from mvjax._fitting.scoring import Budget, Summit, search
from mvjax._fitting.surface import Surface
from mvjax._likelihood.filtering import Terms

POINTS, BLOCKS = 4096, 16  # As many as a guess looks at.
STEPS = 80
_FEW = 6  # Parameters, if each is to be tried at 0.


class Guess(NamedTuple):
    """`error` is about each entry's standard error if the others are known, or else 0."""

    theta: np.ndarray
    error: np.ndarray


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices[np.diag_indices(len(matrices))]


def gaussian_terms(excess: np.ndarray, variance: np.ndarray) -> Terms:
    excess, variance = (a.reshape(len(a), -1) for a in (excess, variance))
    return Terms(-(excess**2 / variance + np.log(variance)).sum(0) / 2, excess, variance)


def awake(parameters: Parameters) -> np.ndarray:
    """The start without zeros, at which a parameter can hide the others, or silence the noise."""
    start = parameters.start
    return np.where(
        parameters.is_idle, parameters.move(start, np.where(parameters.high > start, 1, -1)), start
    )


def surface_of(
    parameters: Parameters, terms: Callable[..., Terms], is_gaussian: bool = True
) -> Surface:
    return Surface(terms, parameters.limits, parameters.stiffness, is_gaussian=is_gaussian)


def best_of(parameters: Parameters, surface: Surface) -> Summit | None:
    """From the start. If that leaves a doubt, also from it without zeros, and with others."""
    best, woken = None, awake(parameters)
    cleared = woken * (1 - np.eye(len(woken)))[(parameters.low < 0) & (parameters.high > 0)]
    starts = [parameters.start, woken][: 1 + parameters.is_idle.any()]
    for start in starts + [*cleared] * (len(cleared) <= _FEW):
        found = search(surface, start, Budget(STEPS), widely=True)
        if found and (best is None or found.spot.value > best.spot.value + 1):
            best = found
        if best and best.is_sound:
            break
    if best is None:
        return None
    # Where the sign is moot, as a noise level's is, it is that of the start.
    surface.charted(best.theta)
    signed = np.where(surface.sign, np.copysign(best.theta, woken), best.theta)
    return best._replace(theta=signed)


def as_guess(parameters: Parameters, summit: Summit | None) -> Guess:
    if summit is None:
        return Guess(awake(parameters), 0 * parameters.start)
    is_plain = summit.theta == summit.spot.u
    return Guess(summit.theta, summit.slopes.axes(summit.free)[2] * is_plain)
