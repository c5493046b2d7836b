"""When tracks have a usable likelihood, and the result of a fit by it."""

from typing import Any

import jax
import numpy as np

from mvjax._base.errors import warn_of_accuracy
from mvjax._equation.model import Model, ModelInfo
from mvjax._files.datasets import Tracks, seen_points
from mvjax._inference.common import (
    ON_A_PLATEAU,
    POOR_FIT,
    TOLERATED,
    Fit,
    Outcome,
    Parameters,
    SearchOptions,
)
from mvjax._inference.densities import Noise, TrackPoints, noise_of, takes_float64
from mvjax._inference.likelihood.estimates import Estimates, estimates_of
from mvjax._inference.likelihood.maximising import Maximiser, Maximum
from mvjax._inference.likelihood.residuals import Diagnosis

_NOTICED = 3.0
_MOST_PAIRS = 200_000  # Moves times tracks.
_NOISE = "observation_noise"


def obstacle(model: Model, info: ModelInfo, shape: tuple[int, ...], noisy: bool) -> str | None:
    """Why the model has no usable likelihood, or None if it has one."""
    if info.walls:
        return "has walls"
    if info.delays:
        return "has a delay"
    if info.has_integers:
        return "has an integer leaf"
    if info.has_shared_noise:
        return "has common noise"
    if info.has_infinite_activity:
        return "has jumps of infinite activity"
    if not takes_float64(model, shape):
        return "does not run in float64"
    return None if info.has_diffusion or noisy else "has no diffusion"


def is_too_slow(info: ModelInfo, points: TrackPoints) -> bool:
    """Whether each move would have to look at too many other tracks."""
    is_pairwise = info.measure.sums_over_pairs or "convolve" in info.measure.calls
    return is_pairwise and len(points.t) * len(points.firsts) > _MOST_PAIRS


def fit_by_likelihood(
    parameters: Parameters,
    data: Tracks,
    points: TrackPoints,
    noise: Noise,
    *,
    calls: frozenset[str],
    scheme: str,
    options: SearchOptions,
) -> Outcome | None:
    """The fit, or None if the likelihood is nowhere finite.

    `calls` are the methods of `mu` in use.
    """
    key, max_steps, show = options
    losses, scale, fits_noise = [], noise_of(noise, points), isinstance(noise, str)
    if fits_noise and _NOISE in parameters.names:
        raise ValueError(f"The model has a field called {_NOISE} too. Rename it.")

    def record(value: float) -> None:
        losses.append(-value)
        show(len(losses))

    with jax.enable_x64():
        maximiser = Maximiser(
            parameters, points, scale, fits_noise=fits_noise, calls=calls, seed=np.asarray(key)
        )
        if (maximum := maximiser.maximise(max_steps, record)) is None:
            return None
        found = estimates_of(maximiser, maximum)
        count = len(parameters.start)
        unseen = maximiser.hidden.only_in_the_noise(found.theta[:count]) if maximiser.hidden else []
    shape = (len(scale),) if len(scale) > 1 else ()
    errors = np.sqrt(found.covariance.diagonal())
    errors = np.where(found.pinned, np.nan, np.where(found.unidentified, np.inf, errors))
    params, stderr = parameters.by_name(found.theta[:count]), parameters.by_name(errors[:count])
    if fits_noise:
        params[_NOISE], stderr[_NOISE] = (_plain(a[count:], shape) for a in (found.theta, errors))
    owner = np.append(parameters.owner, [_NOISE] * (len(errors) - count))
    doubt = _doubt(maximum, found, len(losses) > max_steps)
    is_counted = ~np.isnan(found.residuals[0])
    clouds = (a.T.reshape(-1, *shape) for a in (found.bootstrapped, found.residuals[:, is_counted]))
    comparison = {"scaled increments": tuple(clouds)}
    result = Fit(
        model=parameters.apply(found.theta[:count]),
        params=params,
        stderr=stderr,
        covariance=found.covariance,
        unidentified=tuple(dict.fromkeys(owner[found.unidentified].tolist())),
        at_bound=tuple(dict.fromkeys(owner[found.pinned].tolist())),
        losses=np.array(losses),
        converged=doubt is None,
        misfit=found.diagnosis.misfit,
        scheme=scheme,
        dt=float(points.gaps.max() / maximum.resolution.steps),
        _simulate=lambda: comparison,
        method="likelihood",
        log_likelihood=found.log_likelihood,
        approximation=found.approximation,
        observation_noise=None if noise is None else params.get(_NOISE, _plain(scale, shape)),
        residuals=_like_the_tracks(found.residuals, data, points),
        ts=data.ts,
    )
    explained = doubt is None and not fits_noise and _warn_of_noise(found.diagnosis, scale)
    if unseen:
        explained = True
        warn_of_accuracy(
            f"The hidden coordinate {unseen[0]} only sets the size of the noise. The filter is "
            "approximate, and learns nothing of such a coordinate, so the parameters that govern "
            "it may be wholly wrong. Fit only the others, or add a measurement of it."
        )
    if maximum.correction and maximum.correction.left > TOLERATED:
        warn_of_accuracy(
            f"The likelihood is approximate: {found.approximation}. That biases the estimates by "
            f"about {maximum.correction.left:.2g} standard errors, which simulation could not "
            "remove. Observe more often, or without noise pass method='moments'."
        )
    return Outcome(result, doubt, explained)


def _plain(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    return values if shape else float(values[0])


def _doubt(found: Maximum, estimates: Estimates, is_spent: bool) -> str | None:
    if found.optimum.remaining > TOLERATED:
        if is_spent:
            return "The likelihood can still rise: raise max_steps."
        return "The search has stalled: start nearer, or fit fewer parameters."
    if estimates.unidentified.any() and estimates.diagnosis.misfit > POOR_FIT:
        return ON_A_PLATEAU
    if found.step_bias > TOLERATED:
        return "The step's bias is still large: the gaps are too long for this model."
    return None


def _warn_of_noise(diagnosis: Diagnosis, given: np.ndarray) -> bool:
    """Warn of measurement noise, which makes the residuals on a point's two sides opposite."""
    _, correlation, score, seen = diagnosis
    if score[k := score.argmin()] > -_NOTICED - 0.2 * np.log(len(score)):
        return False
    where = f" of coordinate {k}" if len(score) > 1 else ""
    more = "more " if given.any() else ""
    warn_of_accuracy(
        f"The data seem to have {more}measurement noise, of roughly "
        f"{np.hypot(given[k], seen[k]):.2g}: successive residuals{where} have "
        f"a correlation of {correlation[k]:.2f} ± {correlation[k] / score[k]:.2f}. That biases the "
        "estimates. Pass observation_noise='fit', or its standard deviation."
    )
    return True


def _like_the_tracks(residuals: np.ndarray, data: Tracks, points: TrackPoints) -> np.ndarray:
    track, slot = np.nonzero(seen_points(data))
    placed = np.full((*data.xs.shape[:2], len(residuals)), np.nan)
    placed[track[points.ends], slot[points.ends]] = residuals.T
    return placed[..., 0] if data.xs.ndim == 2 else placed
