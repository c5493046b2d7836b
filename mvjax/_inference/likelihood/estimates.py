"""From the likelihood's maximum to estimates, their errors, and the residuals."""

from typing import Any, NamedTuple

import numpy as np

from mvjax._inference.common import TOLERATED
from mvjax._inference.densities import Likelihood, Resolution
from mvjax._inference.likelihood.maximising import BOOTSTRAP_SAMPLES, Maximiser, Maximum
from mvjax._inference.likelihood.residuals import BootstrapSample, Diagnosis, diagnose, standardised

_FEW_TIMES = 3
_NORMALS = 20_000  # Enough for a smooth curve.
_POINTS_FOR_A_SANDWICH = 50  # For each parameter.


class Estimates(NamedTuple):
    """The results of a maximum. `theta` ends with the observation noise, if that was fitted."""

    theta: np.ndarray
    covariance: np.ndarray
    unidentified: np.ndarray
    pinned: np.ndarray
    log_likelihood: float
    approximation: str | None
    residuals: np.ndarray  # (k, moves), with NaN for those that only locate what is hidden.
    bootstrapped: np.ndarray  # The residuals of tracks that the model makes.
    diagnosis: Diagnosis


def estimates_of(maximiser: Maximiser, found: Maximum) -> Estimates:
    objective, (_, iterate, derivatives, free, _) = found.objective, found.optimum
    likelihood, inverse = maximiser.likelihood, derivatives.inverse(free)
    u, counted = objective.towards(iterate.u, found.shift), likelihood.counted
    finest = found.resolution.doubled() if found.is_extrapolated else found.resolution
    if not np.isfinite(value := maximiser.log_likelihood(finest, objective.theta(u))):
        u, value = iterate.u, maximiser.log_likelihood(found.resolution, objective.theta(iterate.u))
    is_ample = counted.sum() >= _POINTS_FOR_A_SANDWICH * len(u)
    covariance = inverse @ derivatives.scatter @ inverse if is_ample else inverse
    if likelihood.coefficients.summary_size:
        covariance = (
            covariance
            + inverse
            @ _shared(maximiser, derivatives.scores, standardised(iterate.terms))
            @ inverse
        )
    covariance *= found.correction.inflation if found.correction else 1
    bootstraps = _bootstraps(maximiser, found)
    residuals = np.full((len(maximiser.points.values), len(counted)), np.nan)
    residuals[:, counted] = standardised(iterate.terms)
    return Estimates(
        theta=objective.theta(u),
        covariance=objective.dtheta_du(u)[:, None] * covariance * objective.dtheta_du(u),
        unidentified=derivatives.unidentified(free) | (inverse.diagonal() * objective.ridge > 0.1),
        pinned=~free,
        log_likelihood=value,
        approximation=_approximation(likelihood, found),
        residuals=residuals,
        bootstrapped=np.concatenate([r for r, _ in bootstraps], axis=1),
        diagnosis=diagnose(maximiser.points, counted, iterate.terms, bootstraps, len(u)),
    )


def _shared(maximiser: Maximiser, scores: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What moves at one time add to the scores' scatter by sharing the mean field's own noise.

    The likelihood takes them to be independent. But a pull towards the mean damps each track's
    noise, and not the mean's. So the residuals' mean at each time is wider than it should be.
    """
    points = maximiser.points
    ends = points.t[points.ends[maximiser.likelihood.counted]]
    time = np.unique(np.round((ends - ends.min()) / np.median(points.gaps)), return_inverse=True)[1]
    root, found = np.sqrt(np.bincount(time)), np.zeros((len(scores),) * 2)
    for r in residuals * (len(root) > _FEW_TIMES):
        # Some two of the times' means have been fitted.
        widening = np.square(np.bincount(time, r) / root).sum() / max(len(root) - 2, 1)
        loads = np.array([np.bincount(time, score * r) / root for score in scores])
        found += max(widening - 1, 0) * loads @ loads.T
    return found


def _bootstraps(maximiser: Maximiser, found: Maximum) -> list[BootstrapSample]:
    likelihood, (theta, iterate, *_) = maximiser.likelihood, found.optimum
    if likelihood.is_exact or found.is_normal:
        rng = maximiser.generator(0)
        count = np.clip(_NORMALS // len(iterate.terms.log), BOOTSTRAP_SAMPLES, 100)
        return [BootstrapSample(rng.normal(size=iterate.terms.mean.shape)) for _ in range(count)]

    def made(number: int) -> tuple[Any, Any]:
        tracks = maximiser.bootstrap(found.resolution, theta, number)
        return tracks, maximiser.terms(Resolution(found.resolution.steps), theta, tracks)

    known = found.correction and found.correction.bootstraps
    return [
        BootstrapSample(np.nan_to_num(standardised(terms)), likelihood.starts(tracks))
        for tracks, terms in known or found.objective.each(made, range(BOOTSTRAP_SAMPLES))
    ]


def _approximation(likelihood: Likelihood, found: Maximum) -> str | None:
    if likelihood.is_exact or found.resolution.pieces:
        return None
    if not likelihood.is_gaussian:
        kind = "a mixture of Gaussians"
        if likelihood.has_latent_state:
            kind += ", merged after each point"
    else:
        kind = "a Gaussian filter" if likelihood.has_latent_state else "a Gaussian for each move"
        kind += ", though the model is not linear"
    if found.correction is None or found.correction.left > TOLERATED:
        return kind
    if removed := found.correction.removed:
        return f"{kind}. Simulation found a bias of {removed:.2g} standard errors, and removed it"
    return f"{kind}. Simulation found no bias"
