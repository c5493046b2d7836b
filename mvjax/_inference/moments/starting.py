"""Where a search by simulation begins, and where it goes on if it has stalled."""

import numpy as np

from mvjax._inference.guessing import Guess
from mvjax._inference.moments.matching import OnStationary
from mvjax._inference.moments.objectives import SimulatedLoss

_ERRORS_IN_A_SCALE = 10
_FACTORS = (-1, 1e-4, 1e-2, 0.1, 0.3, 3, 10, 1e2, 1e4)
_FEW = 12  # The most parameters for which each is tried alone.
_HOPELESS = 100  # A start that needs so many times the guess's steps is not tried first.


def begin(
    objective: SimulatedLoss, guess: Guess, *, insists: bool
) -> tuple[np.ndarray, list[float]]:
    """The user's start or the guess, with the losses so far. There are none if both fail.

    A user's own optimiser `insists` on the start, unless that is far off.
    """
    parameters, experiment, own = objective.parameters, objective.experiment, objective.steps
    theta = parameters.start
    steps = experiment.steps_for(parameters.apply(guess.theta))
    is_stiff = own.counts.sum() > _HOPELESS * steps.counts.sum()
    at_start = np.inf if is_stiff else objective.value(theta)
    objective.steps = steps
    at_guess = objective.value(guess.theta)
    if is_stiff and not np.isfinite(at_guess):
        objective.steps = own
        at_start = objective.value(theta)
    losses = [at_start] if np.isfinite(at_start) else []
    is_near = (
        np.abs(theta - guess.theta) < 3 * np.minimum(np.abs(theta), np.abs(guess.theta))
    ).all()
    is_stuck = ((theta == parameters.low) | (theta == parameters.high)).any()
    # A model that stands still keeps any sample as it is, and so seems to fit it.
    is_stuck |= isinstance(experiment, OnStationary) and not theta.all()
    keeps = losses and not is_stuck and (at_start <= at_guess or (insists and is_near))
    if np.isfinite(at_guess) and not keeps:
        theta, losses = guess.theta, [*losses, at_guess]
    else:
        objective.steps = own
    # A parameter whose true value is about 0 has no size of its own.
    is_signed = (parameters.low < 0) & (parameters.high > 0)
    parameters.least = np.maximum(np.abs(theta), is_signed * _ERRORS_IN_A_SCALE * guess.error)
    return theta, losses


def escape(objective: SimulatedLoss, theta: np.ndarray) -> np.ndarray | None:
    """A point with one entry of another size or sign, if its loss is clearly lower."""
    parameters, now = objective.parameters, objective.value(theta)
    ways = np.eye(len(theta)) if len(theta) <= _FEW else np.ones((1, len(theta)))
    points = [
        parameters.move(theta, theta * way * (factor - 1)) for way in ways for factor in _FACTORS
    ]
    values = np.nan_to_num([objective.value(point) for point in points], nan=np.inf)
    return points[values.argmin()] if values.min() < now - 0.2 * abs(now) else None
