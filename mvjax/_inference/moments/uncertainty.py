"""Standard errors by the bootstrap, and the biases that the step and the weights leave."""

from typing import NamedTuple

import numpy as np

from mvjax._base.errors import ConvergenceError
from mvjax._inference.moments.objectives import SimulatedLoss
from mvjax._solver.noise import key_words

_RESAMPLES = 100
_INVOLVED = 0.1  # A parameter's share of a direction that the data do not inform.


class Uncertainty(NamedTuple):
    """Vectors with an entry for each fitted number. `stderr` leaves out uninformed directions."""

    stderr: np.ndarray
    covariance: np.ndarray
    unidentified: np.ndarray
    pinned: np.ndarray
    blind: int  # How many directions the loss is flat in.
    idle: bool  # Whether one of them is a single parameter.
    remaining: np.ndarray  # The Newton step that is left.
    halving: np.ndarray  # How far half the step would move the estimate.
    weighting: np.ndarray  # How far weights that owe nothing to the data would move it.


def assess(objective: SimulatedLoss, theta: np.ndarray) -> Uncertainty:
    """Redraw the data and the noise, and see how far one Newton step follows."""
    local, scale = objective.expand(theta), objective.parameters.scale(theta)
    if not np.isfinite(local.curvature).all():
        raise ConvergenceError(
            f"The loss has no finite derivative at {objective.parameters.by_name(theta)}. "
            "Start elsewhere, or keep the parameters in their domain with bounds= or positive=."
        )
    pinned = objective.parameters.pinned(theta, local.gradient)
    sizes, axes, _ = local.derivatives(scale).axes(~pinned)
    sizes, axes, blind = sizes[sizes > 0], axes[:, sizes > 0], axes[:, sizes == 0]
    response = -scale[:, None] * (axes / sizes) @ axes.T

    key = objective.draw[0]
    rng = np.random.default_rng(key_words(key))
    draws = (objective.experiment.resample(rng, key) for _ in range(_RESAMPLES))
    shifts = np.array([response @ local.gradient_on(objective.steps, draw) for draw in draws])
    shifts = shifts[np.isfinite(shifts).all(axis=1)]
    if len(shifts) < 0.9 * _RESAMPLES:
        raise ConvergenceError("The fitted model blows up on some noise. Check its growth.")
    covariance = np.atleast_2d(np.cov(shifts.T))
    finer = local.gradient_on(objective.steps.halved(), objective.draw)
    held_out = local.gradient_on(objective.steps, (key, objective.experiment.held_out()))
    return Uncertainty(
        stderr=np.sqrt(covariance.diagonal()),
        covariance=covariance,
        unidentified=np.linalg.norm(blind, axis=1) > _INVOLVED,
        pinned=pinned,
        blind=blind.shape[1],
        idle=bool((~pinned & (local.curvature.diagonal() <= local.floor.diagonal())).any()),
        remaining=response @ local.gradient,
        halving=response @ (finer - local.gradient),
        weighting=response @ (held_out - local.gradient),
    )
