"""The front door of fitting."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._base.checks import check_count
from mvjax._base.compiling import compiled
from mvjax._base.errors import SimulationError
from mvjax._base.progress import progress_bar
from mvjax._fitting.accuracy import check_data, check_simulation
from mvjax._fitting.data import Data, Snapshots, Stationary, Tracks
from mvjax._fitting.experiments import Experiment, Setup, as_floats
from mvjax._fitting.matching import OnClouds, OnSnapshots, OnStationary
from mvjax._fitting.objectives import Custom, Loss, Moments, Objective
from mvjax._fitting.parameters import Bounds, Parameters
from mvjax._fitting.result import Fit
from mvjax._fitting.simulating import MOST_STEPS, Steps
from mvjax._fitting.tracking import OnTracks
from mvjax._fitting.uncertainty import Uncertainty, assess
from mvjax._model.fields import with_float_fields
from mvjax._model.model import Model, check_model
from mvjax._noise.bits import key_words
from mvjax._schemes.choice import weak_order
from mvjax._schemes.scheme import Scheme

_TOLERATED = 0.5  # Standard errors.
_REFINEMENTS = 5


def fit(
    model: Model,
    data: Data,
    *,
    params: Sequence[str],
    key: Array,
    positive: Sequence[str] = (),
    bounds: Bounds | None = None,
    loss: Loss | None = None,
    optimizer: Any = None,
    max_steps: int = 200,
    n: int | None = None,
    progress: bool = False,
    scheme: Scheme | None = None,
) -> Fit:
    """Fit a model's fields to data. It halves the step until its bias is lost in the errors.

    Args:
        model: The equation, with its fields at their starting values.
        data: `mv.Snapshots`, `mv.Tracks` or `mv.Stationary`.
        params: The names of the fields to fit. One can hold an array or a small network.
        key: A JAX key.
        positive: The names of those that must stay above 0.
        bounds: `(low, high)` by name, with None for no bound.
        loss: `loss(simulated, observed)` on two clouds, summed over the times. For tracks the
            clouds are scaled increments. The default matches moments and Fourier features.
        optimizer: An optax optimiser. It sees each parameter divided by its starting size. The
            default is Levenberg-Marquardt, or L-BFGS for your own loss.
        max_steps: The most steps of the optimiser.
        n: About how many particles to simulate. The default is four times the data's.
        progress: Whether to draw a progress bar.
        scheme: The default is `TamedWeak2` where it applies. For a stiff model, pass
            `mv.SemiImplicit()`.
    """
    from mvjax._fitting.descent import descend  # optax takes a while to import.

    check_model(model)
    key, max_steps = jax.numpy.asarray(key_words(key)), check_count("max_steps", max_steps)
    parameters = Parameters(with_float_fields(model), params, positive, bounds or {})
    n = None if n is None else check_count("n", n, at_least=2)
    experiment = _experiment(Setup(parameters.model, n, scheme), data)
    check_data(data, experiment)
    setup = parameters, experiment, key
    objective = Moments(*setup) if loss is None else Custom(*setup, loss)
    theta, losses = parameters.start, [objective.value(parameters.start)]
    if not np.isfinite(losses[0]):
        raise SimulationError(
            "The model fails at its starting values. Run mv.solve from the data to see why."
        )
    order = weak_order(experiment.scheme, model)
    with progress_bar("Fitting", None, progress) as show:

        def record(value: float) -> None:
            losses.append(value)
            show(len(losses))

        def settle(theta: np.ndarray) -> tuple[np.ndarray, Uncertainty]:
            theta = descend(objective, theta, optimizer, max_steps + 1 - len(losses), record)
            return theta, assess(objective, theta)

        for refinement in range(_REFINEMENTS + 1):
            theta, doubt = settle(theta)
            if len(losses) <= max_steps and _reweighed(objective, theta, doubt):
                theta, doubt = settle(theta)
            bias = _in_errors(doubt.halving / (1 - 2**-order), doubt)
            finest = refinement == _REFINEMENTS or 4 * objective.steps.counts.max() > MOST_STEPS
            if bias <= _TOLERATED / 2 or finest or len(losses) > max_steps:
                break
            objective.steps = Steps(2 * objective.steps.counts)
    converged = max(bias, _in_errors(doubt.remaining, doubt)) <= _TOLERATED
    result = _result(objective, theta, doubt, losses, converged)
    check_simulation(result.model, experiment, result.dt)
    if not converged:
        cause = "The step's bias is still large" if bias > _TOLERATED else "The loss can still fall"
        warnings.warn(f"The fit did not converge. {cause}: raise max_steps or n.", stacklevel=2)
    if result.unidentified:
        names = ", ".join(result.unidentified)
        warnings.warn(f"The data cannot fix or tell apart: {names}. Fit fewer.", stacklevel=2)
    return result


def _experiment(setup: Setup, data: Any) -> Experiment:
    if isinstance(data, Snapshots):
        return OnSnapshots(setup, data)
    if isinstance(data, Tracks):
        return OnTracks(setup, data)
    if isinstance(data, Stationary):
        return OnStationary(setup, data)
    raise TypeError(
        f"data is a {type(data).__name__}. Pass mv.Snapshots, mv.Tracks or mv.Stationary, or what "
        "mv.read_table returns."
    )


def _reweighed(objective: Objective, theta: np.ndarray, doubt: Uncertainty) -> bool:
    """Where the data's own weights bias the estimate, take the fitted model's instead."""
    experiment = objective.experiment
    if not isinstance(experiment, OnClouds) or _in_errors(doubt.weighting, doubt) <= _TOLERATED / 2:
        return False
    model = objective.parameters.apply(theta)
    experiment.reweigh(compiled(experiment.pairs)(model, objective.steps, objective.other_noise))
    return True


def _in_errors(shift: np.ndarray, doubt: Uncertainty) -> float:
    return float(np.nan_to_num(np.abs(shift) / np.maximum(doubt.stderr, 1e-300), nan=np.inf).max())


def _result(
    objective: Objective,
    theta: np.ndarray,
    doubt: Uncertainty,
    losses: list[float],
    converged: bool,
) -> Fit:
    parameters, experiment, steps = objective.parameters, objective.experiment, objective.steps
    stderr = np.where(doubt.pinned, np.nan, np.where(doubt.unidentified, np.inf, doubt.stderr))
    model, misfit = parameters.apply(theta), None
    if isinstance(objective, Moments):
        count = jax.eval_shape(objective.residuals, as_floats(theta), steps, objective.draw).size
        misfit = 2 * objective.value(theta) / max(count - len(theta), 1)
    return Fit(
        model=model,
        params=parameters.by_name(theta),
        stderr=parameters.by_name(stderr),
        covariance=doubt.covariance,
        unidentified=tuple(dict.fromkeys(parameters.owner[doubt.unidentified].tolist())),
        at_bound=tuple(dict.fromkeys(parameters.owner[doubt.pinned].tolist())),
        losses=np.array(losses),
        converged=bool(converged),
        misfit=misfit,
        scheme=type(experiment.scheme).__name__,
        dt=float((np.diff(experiment.ts) / steps.counts).max()),
        _simulate=lambda: compiled(experiment.pairs)(model, steps, objective.draw),
    )
