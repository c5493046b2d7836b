"""`fit`: check the arguments, choose the method, and warn of what it found."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count
from mvjax._base.errors import SimulationError, UnsupportedError
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.model import (
    Model,
    ModelInfo,
    check_model,
    flat_model,
    users_model,
    with_float_fields,
)
from mvjax._files.datasets import Data, Tracks, is_frame
from mvjax._files.tables import read_table
from mvjax._inference.common import (
    POOR_FIT,
    Bounds,
    Fit,
    Outcome,
    Parameters,
    SearchOptions,
    check_can_be_fitted,
    check_particle_params,
    check_signals_cover,
    in_order_of_leaves,
)
from mvjax._inference.densities import Noise, hint_of_hidden, noise_of, points_of
from mvjax._inference.likelihood import fit_by_likelihood, is_too_slow, obstacle
from mvjax._inference.moments import Loss, Setup, fit_by_moments
from mvjax._solver.noise import key_words
from mvjax._solver.schemes import accurate_scheme
from mvjax._solver.step import Scheme

Method = Literal["likelihood", "moments"]


@with_engine_settings
@only_called_directly
def fit(
    model: Model,
    data: Data,
    *,
    params: Sequence[str],
    key: Array,
    positive: Sequence[str] = (),
    bounds: Bounds | None = None,
    observation_noise: Noise = None,
    observed: int | Sequence[int] | None = None,
    method: Method | None = None,
    loss: Loss | None = None,
    optimizer: Any = None,
    max_steps: int = 200,
    n: int | None = None,
    progress: bool = False,
    scheme: Scheme | None = None,
) -> Fit:
    """Fit a model's fields to data: tracks by their likelihood, and clouds by their moments.

    Args:
        model: The equation, with its fields at their starting values. They may be far off, or 0.
        data: `mv.Snapshots`, `mv.Tracks` or `mv.Stationary`, or a DataFrame for `mv.read_table`.
        params: The names of the fields to fit. One can hold an array or a small network.
        key: A JAX key.
        positive: The names of those that must stay above 0.
        bounds: `(low, high)` by name, with None for no bound.
        observation_noise: For tracks, the standard deviation of a measurement: a number, one for
            each coordinate, or "fit".
        observed: For tracks that lack some of the model's coordinates, the place in x of each
            that they have. So `[0]` is the position of x = (position, velocity).
        method: "likelihood" or "moments". The default is the first wherever it is usable.
        loss: `loss(simulated, observed)` on two clouds, summed over the times, in place of the
            moments. For tracks the clouds are scaled increments.
        optimizer: An optax optimiser for the moments or the loss. It sees each parameter divided
            by its starting size. The default is Levenberg-Marquardt, or L-BFGS for your own loss.
        max_steps: The most steps of the optimiser.
        n: About how many particles the moments simulate. The default is four times the data's.
        progress: Whether to draw a progress bar.
        scheme: The one that the moments simulate with. The default is `TamedWeak2` where it
            applies. For a stiff model, pass `mv.SemiImplicit()`.

    Returns:
        The estimates with their standard errors, the fitted model, and checks of the fit.

    Raises:
        ValueError: If a name is not a field, or the method cannot fit this model to these data.
        TypeError: If `data` is none of the kinds above.

    Warns:
        UserWarning: If it does not converge, or the model does not describe the data.
        AccuracyWarning: If something that it leaves out biases the estimates.

    Examples:
        >>> result = mv.fit(model, mv.Tracks(sol.ts, sol.xs.T), params=["sigma"], key=key)
        >>> print(f"{result.params['sigma']:.1f}")
        1.0
    """
    check_model(model)
    key, max_steps = jax.numpy.asarray(key_words(key)), check_count("max_steps", max_steps)
    data, tree = in_order_of_leaves(model, _as_data(data))
    if tree and observed is not None:
        raise ValueError("The leaves' names say which were observed. Leave observed out.")
    model = flat_model(with_float_fields(model), tree)
    parameters = Parameters(model, params, positive, bounds or {})
    setup = Setup(parameters.model, None if n is None else check_count("n", n, at_least=2), scheme)
    if method not in (None, "likelihood", "moments"):
        raise ValueError(f"method={method!r}. Pass 'likelihood' or 'moments', or leave it out.")
    outcome = None
    choices = {"loss=": loss, "optimizer=": optimizer, "method='moments'": method == "moments"}
    own = next((name for name, is_made in choices.items() if is_made), "")
    with progress_bar("Fitting", None, progress) as show:
        options = SearchOptions(key, max_steps, show)
        if isinstance(data, Tracks):
            outcome = _of_tracks(
                parameters, data, setup, observation_noise, observed, method, own, options
            )
        elif method == "likelihood" or observed is not None or _is_noisy(observation_noise):
            raise UnsupportedError(
                "observation_noise=, observed= and the likelihood need to know which particle is "
                f"which, and {type(data).__name__} data do not say. Pass mv.Tracks, or omit them."
            )
        if outcome is None:
            outcome = fit_by_moments(
                parameters, data, setup, loss=loss, optimizer=optimizer, options=options
            )
    _warn(outcome)
    return dataclasses.replace(outcome.fit, model=users_model(outcome.fit.model), _tree=tree)


def _as_data(data: object) -> Data:
    if isinstance(data, Data):
        return data
    if is_frame(data):
        return read_table(data)
    raise TypeError(
        f"data is a {type(data).__name__}. Pass mv.Snapshots, mv.Tracks or mv.Stationary, what "
        "mv.read_table returns, or a DataFrame."
    )


def _is_noisy(noise: Noise) -> bool:
    return isinstance(noise, str) or (noise is not None and bool(np.any(noise)))


def _of_tracks(
    parameters: Parameters,
    data: Tracks,
    setup: Setup,
    noise: Noise,
    observed: PyTree,
    method: Method | None,
    own_choice: str,
    options: SearchOptions,
) -> Outcome | None:
    """The fit by the likelihood, or None if the moments are to take over."""
    model = parameters.model
    points = points_of(data, model, observed)
    check_particle_params(model, data)
    try:
        info = ModelInfo.of(model, points.shape)
        scheme = accurate_scheme(model, points.shape, setup.scheme, info)
    except (TypeError, ValueError, IndexError) as error:
        if hint := hint_of_hidden(model, points):
            raise ValueError(hint) from error
        raise
    check_can_be_fitted(info)
    check_signals_cover(info, points.t)
    noisy = bool(noise_of(noise, points).any())
    is_needed = method == "likelihood" or noisy or points.observed != tuple(range(points.dim))
    why = obstacle(model, info, points.shape, noisy)
    if is_needed and (why or own_choice):
        problem = f"{own_choice} rules it out" if own_choice else f"{type(model).__name__} {why}"
        raise UnsupportedError(
            f"Observation noise, hidden coordinates and method='likelihood' need the likelihood, "
            f"but {problem}. Leave out one or the other."
        )
    if why or own_choice or (not is_needed and is_too_slow(info, points)):
        return None
    calls, name = info.measure.calls, type(scheme).__name__
    outcome = fit_by_likelihood(
        parameters, data, points, noise, calls=calls, scheme=name, options=options
    )
    if outcome is None and is_needed:
        raise SimulationError(
            "The tracks have no finite likelihood, at the starting values or at a first guess. "
            "Check that noise reaches every coordinate, and that the model is finite at the data."
        )
    return outcome


def _warn(outcome: Outcome) -> None:
    result = outcome.fit
    if outcome.doubt:
        warnings.warn(f"The fit did not converge. {outcome.doubt}", stacklevel=4)
    if result.unidentified and "stalled" not in (outcome.doubt or ""):
        names = ", ".join(result.unidentified)
        warnings.warn(f"The data cannot fix or tell apart: {names}. Fit fewer.", stacklevel=4)
    if (result.misfit or 0) > POOR_FIT and not (outcome.doubt or outcome.is_explained):
        warnings.warn(
            f"The model does not describe the data: the misfit is {result.misfit:.3g}, where a "
            "right model leaves about 1. So the standard errors mean little. "
            "See mv.plots.residuals.",
            stacklevel=4,
        )
