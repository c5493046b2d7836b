"""A fit that sets simulations beside the data, by their moments or by the user's loss."""

from typing import Any

import jax
import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._compiler.runtime import filter_jit
from mvjax._files.datasets import Data, Snapshots, Stationary, Tracks
from mvjax._inference.common import (
    ON_A_PLATEAU,
    POOR_FIT,
    TOLERATED,
    Fit,
    Outcome,
    Parameters,
    SearchOptions,
)
from mvjax._inference.densities import points_of, takes_float64
from mvjax._inference.guessing import Guess, as_guess, guess_from_clouds, guess_from_tracks
from mvjax._inference.moments.accuracy import check_data, check_simulation
from mvjax._inference.moments.descent import descend
from mvjax._inference.moments.experiments import Experiment, Setup
from mvjax._inference.moments.matching import OnClouds, OnSnapshots, OnStationary
from mvjax._inference.moments.objectives import CustomLoss, Loss, MomentLoss, SimulatedLoss
from mvjax._inference.moments.simulating import MOST_STEPS
from mvjax._inference.moments.starting import begin, escape
from mvjax._inference.moments.tracking import OnTracks
from mvjax._inference.moments.uncertainty import Uncertainty, assess
from mvjax._solver.schemes import weak_order

_REFINEMENTS = 5
_ESCAPES = 3


def fit_by_moments(
    parameters: Parameters,
    data: Data,
    setup: Setup,
    *,
    loss: Loss | None,
    optimizer: Any,
    options: SearchOptions,
) -> Outcome:
    """Fit, and halve the simulation's step until its bias is small beside the standard errors."""
    (key, max_steps, show), experiment = options, _experiment(setup, data)
    check_data(data, experiment)
    parts = parameters, experiment, key
    objective = MomentLoss(*parts) if loss is None else CustomLoss(*parts, loss)
    theta, losses = begin(
        objective, _guess(parameters, data, experiment.shape), insists=optimizer is not None
    )
    if not losses:
        raise SimulationError(
            "The model fails at its starting values. Run mv.solve from the data to see why."
        )

    def record(value: float) -> None:
        losses.append(value)
        show(len(losses))

    def settle(theta: np.ndarray, explores: bool = False) -> tuple[np.ndarray, Uncertainty]:
        for turn in range(_ESCAPES + 1):
            theta = descend(objective, theta, optimizer, max_steps + 1 - len(losses), record)
            if turn == _ESCAPES or len(losses) > max_steps:
                break
            steps = experiment.rescaled(parameters.apply(theta), objective.steps)
            if steps is not objective.steps:
                objective.steps = steps
                continue
            is_poor = explores and (objective.misfit(theta) or 0) > POOR_FIT
            if not is_poor or (far := escape(objective, theta)) is None:
                break
            record(objective.value(theta := far))
        return theta, assess(objective, theta)

    order = weak_order(experiment.scheme, setup.model)
    for refinement in range(_REFINEMENTS + 1):
        theta, doubt = settle(theta, explores=refinement == 0)
        if len(losses) <= max_steps and _reweighed(objective, theta, doubt):
            theta, doubt = settle(theta)
        bias = _in_errors(doubt.halving / (1 - 2**-order), doubt)
        finest = refinement == _REFINEMENTS or 4 * objective.steps.counts.max() > MOST_STEPS
        if bias <= TOLERATED / 2 or finest or len(losses) > max_steps:
            break
        objective.steps = objective.steps.doubled()
    cause = _cause(objective, theta, doubt, bias)
    result = _result(objective, theta, doubt, losses, cause is None)
    check_simulation(result.model, experiment, result.dt, objective.steps.time_scale)
    return Outcome(result, cause)


def _experiment(setup: Setup, data: Data) -> Experiment:
    if isinstance(data, Snapshots):
        return OnSnapshots(setup, data)
    return OnTracks(setup, data) if isinstance(data, Tracks) else OnStationary(setup, data)


def _guess(parameters: Parameters, data: Data, shape: tuple[int, ...]) -> Guess:
    if not takes_float64(parameters.model, shape):
        return as_guess(parameters, None)
    with jax.enable_x64():
        if isinstance(data, Tracks):
            points = points_of(data, parameters.model, None)
            return guess_from_tracks(parameters, points, *np.zeros((2, points.dim)))
        ts = np.zeros(1) if isinstance(data, Stationary) else data.ts
        return guess_from_clouds(parameters, ts, data.clouds)


def _reweighed(objective: SimulatedLoss, theta: np.ndarray, doubt: Uncertainty) -> bool:
    """Where the data's own weights bias the estimate, take the fitted model's instead."""
    experiment = objective.experiment
    if not isinstance(experiment, OnClouds) or _in_errors(doubt.weighting, doubt) <= TOLERATED / 2:
        return False
    model = objective.parameters.apply(theta)
    experiment.reweigh(filter_jit(experiment.pairs)(model, objective.steps, objective.other_noise))
    return True


def _in_errors(shift: np.ndarray, doubt: Uncertainty) -> float:
    return float(np.nan_to_num(np.abs(shift) / np.maximum(doubt.stderr, 1e-300), nan=np.inf).max())


def _cause(
    objective: SimulatedLoss, theta: np.ndarray, doubt: Uncertainty, bias: float
) -> str | None:
    """Why the fit has not converged. A flat loss is the data's doing only if the model fits."""
    is_flat = doubt.blind > isinstance(objective.experiment, OnStationary) or doubt.idle
    misfit = objective.misfit(theta)
    if is_flat and (escape(objective, theta) is not None if misfit is None else misfit > POOR_FIT):
        return ON_A_PLATEAU
    if bias > TOLERATED:
        return "The step's bias is still large: raise max_steps or n."
    if _in_errors(doubt.remaining, doubt) > TOLERATED:
        return "The loss can still fall: raise max_steps or n."
    return None


def _result(
    objective: SimulatedLoss,
    theta: np.ndarray,
    doubt: Uncertainty,
    losses: list[float],
    converged: bool,
) -> Fit:
    parameters, experiment, steps = objective.parameters, objective.experiment, objective.steps
    stderr = np.where(doubt.pinned, np.nan, np.where(doubt.unidentified, np.inf, doubt.stderr))
    model = parameters.apply(theta)
    return Fit(
        model=model,
        params=parameters.by_name(theta),
        stderr=parameters.by_name(stderr),
        covariance=doubt.covariance,
        unidentified=tuple(dict.fromkeys(parameters.owner[doubt.unidentified].tolist())),
        at_bound=tuple(dict.fromkeys(parameters.owner[doubt.pinned].tolist())),
        losses=np.array(losses),
        converged=converged,
        misfit=objective.misfit(theta),
        scheme=type(experiment.scheme).__name__,
        dt=float(steps.time_scale * (np.diff(experiment.ts) / steps.counts).max()),
        _simulate=lambda: filter_jit(experiment.pairs)(model, steps, objective.draw),
        residuals=objective.misses(theta),
    )
